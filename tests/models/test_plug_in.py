"""A user's own governor and relay, added in this one file with no edit to the source."""

import subprocess
import sys

import numpy as np
import pytest

from hil_rig import protection
from hil_rig.models import Governor, Parameter, register
from hil_rig.scenario.settings import Scenario


@register
class OneLag(Governor):
    name = "one-lag"
    parameters = {"lag_s": Parameter(0.2, "s", allowed=(0.01, 10))}
    states = ("torque",)

    def initialise(unit, p, x):
        x.torque = unit.torque

    def derivatives(unit, p, x, dx):
        dx.torque = (unit.demand - x.torque) / p.lag_s

    def limit(unit, p, x):
        x.torque = min(max(x.torque, 0.0), unit.p_max)


class Overload(protection.UnitRelay):
    def excess(self, measured):
        return measured["p_pu"][:, self.unit] - self.setting


protection.register("overload", Overload)


@pytest.fixture
def island(run, table):
    """2,000 kW on a set of 4,000 kVA, which at 1 s must take over the 200 kW of a small one."""

    def island(governor, **given):
        big = {"name": "big", "kind": "diesel", "bus": "b1", "kva": 4000, "inertia_s": 2, "ra": 0}
        small = {"name": "small", "kind": "diesel", "bus": "b1", "kva": 400, "start_kw": 200}
        return run(
            Scenario(), customers=table("id,bus,p_kw,q_kvar,utility\nall,b1,2000,0,1\n"),
            source=[big | {"governor": governor}, small], event=[{"time_s": 1, "trip": "small"}], start_on=True,
            duration_s=20, assume_latency_ms=0, **given,
        )  # fmt: skip

    return island


def by_hand_hz(time_s, lag_s, inertia_s=2, droop=0.05, step=0.05, load=0.5):
    """The step response of -(1 + Ts) / ((2Hs - P)(1 + Ts) + 1/R). A load of constant power has a torque of P/speed."""
    below = np.poly1d([2 * inertia_s, -load]) * np.poly1d([lag_s, 1]) + 1 / droop
    modes = sum((1 + lag_s * s) / (s * below.deriv()(s)) * np.exp(s * time_s) for s in below.roots)
    return 60 * (1 - step * (1 / below(0) + modes.real))


@pytest.mark.parametrize(
    ("governor", "lag_s"),
    [("one-lag", 0.2), ({"model": "one-lag", "lag_s": 0.8}, 0.8)],
    ids=["name", "table"],
)
def test_a_governor_of_ones_own_gives_the_frequency_of_a_hand_calculation(
    island, gra_endpoint, governor, lag_s
):
    run = island(governor, controller=gra_endpoint)
    time_s, f_hz = run.trace.query("time_s > 1").to_numpy()[:, :2].T
    assert run.verdict == "pass"
    assert f_hz == pytest.approx(by_hand_hz(time_s - 1, lag_s), abs=0.005)
    assert run.settings["source"][0]["governor"] == {"model": "one-lag", "lag_s": lag_s}


@pytest.mark.parametrize(("setting", "trips"), [(0.48, True), (0.52, False)])
def test_a_relay_of_ones_own_trips_its_unit_after_its_delay(island, gra_endpoint, setting, trips):
    # At the loss the set goes from 0.45 to 0.5 of its rating.
    relay = {"unit": "big", "function": "overload", "setting": setting, "delay_s": 0.7}
    first = island("one-lag", protection=[relay], controller=gra_endpoint).iterations.iloc[0]
    assert first.trip_element == ("OVERLOAD" if trips else "")
    assert first.trip_time_s == pytest.approx(1.7 if trips else np.nan, abs=1e-3, nan_ok=True)


def test_the_controller_and_a_reader_of_the_record_do_without_the_model(island, tmp_path):
    assert island("one-lag", algorithm="gra-pf").verdict == "pass"

    def elsewhere(*command):
        line = [sys.executable, "-m", "hil_rig", *command, str(tmp_path / "run0")]
        return subprocess.run(line, capture_output=True, text=True, timeout=120, cwd=tmp_path)

    assert elsewhere("report").returncode == elsewhere("compare", "run0").returncode == 0
    again = elsewhere("run")
    assert again.returncode == 2 and len(again.stderr.splitlines()) == 1
    assert 'source 1, governor: no governor is called "one-lag" (there is tgov1)' in again.stderr
