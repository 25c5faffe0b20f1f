"""SEXS: a voltage regulator with a lead and a lag, and an exciter with a ceiling."""

from collections.abc import Iterable

from hil_rig.models.block import GAIN, SECONDS, Cautious, Exciter, Fields, Need, Parameter


class Sexs(Exciter):
    name = "sexs"
    parameters = {
        "avr_gain": Parameter(200.0, "pu", GAIN, (50.0, 400.0)),
        "avr_lead_s": Parameter(0.5, "s", (0.0, 1e3), (0.2, 1.0)),
        "avr_lag_s": Parameter(2.0, "s", SECONDS, (1.0, 5.0)),
        "exciter_s": Parameter(0.05, "s", SECONDS, (0.02, 0.3), Cautious.LOW_IS_STIFF),
        "field_max_pu": Parameter(5.0, "pu", (1.0, 100.0), (4.0, 8.0), Cautious.HIGH_IS_STIFF),
    }
    states = ("regulator", "field")
    drift_weights = {"field": 0.1}

    @staticmethod
    def initialise(unit: Fields, p: Fields, x: Fields) -> None:
        x.field, x.regulator = unit.field, unit.field / p.avr_gain
        unit.voltage_set += x.regulator

    @staticmethod
    def derivatives(unit: Fields, p: Fields, x: Fields, dx: Fields) -> None:
        error = unit.voltage_set - unit.voltage_droop * unit.q_pu - unit.v_pu - x.regulator
        dx.regulator = error / p.avr_lag_s
        asked = p.avr_gain * (x.regulator + p.avr_lead_s / p.avr_lag_s * error)
        dx.field = (asked - x.field) / p.exciter_s

    @staticmethod
    def limit(unit: Fields, p: Fields, x: Fields) -> None:
        x.field = min(max(x.field, 0.0), p.field_max_pu)

    @staticmethod
    def near_limit(unit: Fields, p: Fields, x: Fields) -> bool:
        return not 0.01 < x.field / p.field_max_pu < 0.99

    @staticmethod
    def needs(unit: Fields, p: Fields, x: Fields) -> Iterable[Need]:
        yield Need("field_max_pu", x.field, p.field_max_pu, "pu of field voltage")
