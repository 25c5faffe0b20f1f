"""What the verdict rests on: the model of the source and of the loads, and whatever was done to the link."""

from dss_models import BUNDLED
from hil_rig.record.reader import Record
from hil_rig.report.blocks import Facts, number
from hil_rig.scenario.sources import named

_NAMED_UNITS = 6


def conditions(record: Record) -> Facts:
    scenario = record.scenario
    facts = {
        "Project": scenario.project,
        "Device under test": scenario.device_under_test,
        "Source": _source(record),
        "Loads": _loads(record),
        "Delay": _delay(record),
    }
    return Facts("", {name: fact for name, fact in facts.items() if fact}, lines=True)


def _source(record: Record) -> str:
    scenario, header = record.scenario, record.header
    if header.plant_kind == "none":
        return "none: only the decisions were replayed"
    how = "Solved by DPsim, as waves" if scenario.plant == "dpsim" else "Stepped in time, as phasors"
    stepped = f"{how}, with no motors and no protection but IEEE 1547's"
    if scenario.source:
        units = [f"{unit.name}, {unit.kva:,g} kVA {unit.kind}" for unit in named(scenario.source)]
        more = f"; and {len(units) - _NAMED_UNITS:,} more" * (len(units) > _NAMED_UNITS)
        return f"{'; '.join(units[:_NAMED_UNITS])}{more}. {stepped}"
    if scenario.source_kind:
        return f"typical {scenario.source_kind} units sized by the capacity, not your own. {stepped}"
    if header.plant_kind != "quasi-static":
        return f"{header.source_name or header.plant}, known only by the samples that it sent"
    phases = "as the mean of its phases" if record.format == 1 else "in each phase"
    return f"a steady source held to {scenario.overload:g} times its capacity's current, {phases}. It has no frequency"


def _loads(record: Record) -> str:
    scenario = record.scenario
    start = f"Everyone starts {'on' if scenario.start_on else 'off'}"
    if scenario.dynamic and scenario.pickup_s and not scenario.modbus:
        start += f", and a sequencer is assumed to restore load in stages {scenario.pickup_s:g} s apart"
    if not record.header.feeder_digest:
        return start
    usual = f"constant power down to {scenario.knee_pu:g} pu, and impedances below"
    if record.format == 1 or scenario.feeder in BUNDLED:
        return f"{usual}. {start}"
    return f"as the model states. Where it does not, {usual}, in place of OpenDSS's defaults. {start}"


def _delay(record: Record) -> str:
    scenario, parts = record.scenario, []
    if scenario.assume_latency_ms is not None:
        parts.append(f"a round trip of {scenario.assume_latency_ms:g} ms was assumed, not measured")
    if scenario.delay_ms or scenario.jitter_ms:
        jitter = f" ± {scenario.jitter_ms:g}" if scenario.jitter_ms else ""
        parts.append(f"{scenario.delay_ms:g}{jitter} ms were added to each round trip")
    if scenario.loss:
        parts.append(f"{number(100 * scenario.loss, 1, '%')} of the round trips were dropped")
    helps = (
        ". Shed tables are armed in advance" * scenario.pre_arm
        + ". Under-frequency relays act too" * bool(scenario.ufls)
    )
    return f"{'; '.join(parts) or 'none was added'}. Breakers take {scenario.breaker_ms:g} ms{helps}"
