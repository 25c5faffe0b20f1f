"""Which default keeps the units from sharing their load, where a settled state shows that one does."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from dss_models.errors import listed
from hil_rig.judge.plant import Observation, Output
from hil_rig.models.units import Unit

# Of a rating: a unit that gives this much more than the others together is not sharing.
_UNEVEN = 0.1


def sharing_advice(units: Sequence[Unit], seen: Observation, band_hz: tuple[float, float]) -> dict[str, str]:
    """As `Observation.advice`."""
    by_name, advice = {unit.name: unit for unit in units}, {}
    on = [(by_name[output.name], output) for output in seen.outputs]
    if not on or any(unit.is_grid for unit, _ in on):
        return {}
    has_room = seen.source_kw < sum(output.limit_kw for _, output in on)
    outside = (
        seen.frequency_hz and not band_hz[0] <= seen.frequency_hz[0] <= seen.frequency_hz[1] <= band_hz[1]
    )
    if outside and has_room and not any(unit.isochronous for unit, _ in on):
        advice["frequency"] = (
            "by default a unit keeps its set point, and droop moves the frequency with the load: "
            "give a unit isochronous = true, a start_kw, or a set event"
        )
    unit, output = max(on, key=lambda pair: _loading(pair[1]))
    if _loading(output) > 1 and len(on) > 1:
        others = [pair for pair in on if pair[0] is not unit]
        if reasons := "; ".join(_uneven(unit, output, others)):
            advice["capacity"] = reasons
    return advice


def _loading(output: Output) -> float:
    """Sharing can do nothing about the negative sequence."""
    return replace(output, i2_pu=0.0).share


def _uneven(unit: Unit, output: Output, others: Sequence[tuple[Unit, Output]]) -> Iterator[str]:
    theirs_kw = sum(each.kw for _, each in others) / sum(each.limit_kw for _, each in others)
    if output.kw / output.limit_kw > theirs_kw + _UNEVEN:
        softest = max((each for each, _ in others), key=lambda each: each.droop)
        if unit.isochronous and not all(each.isochronous for each, _ in others):
            yield f"{unit.name} takes every change of load, since the others are not isochronous"
        elif unit.droop < softest.droop:
            yield (
                f"{unit.name} takes load first, with a droop of {unit.droop:g} against {softest.droop:g} "
                f"for {softest.name}: give them one droop"
            )
        else:
            yield f"{unit.name} has a higher set point than the others: see their start_kw"
    if unit.kw is None and unit.limit_kw == unit.kva and output.kw > (1 - _UNEVEN) * unit.kva:
        yield f"by default {unit.name}'s kw is its whole kva, which leaves nothing for kvar: give it a kw"
    theirs_kvar = sum(each.kvar for _, each in others) / sum(each.limit_kva for _, each in others)
    stiff = [each.name for each in (unit, *(each for each, _ in others)) if not each.voltage_droop]
    if abs(output.kvar / output.limit_kva) > abs(theirs_kvar) + _UNEVEN and stiff:
        yield (
            f"{unit.name} gives {output.kvar:,.0f} kvar, more than its share, "
            f"with a voltage_droop of 0 for {listed(stiff)}: give every unit one, such as 0.05"
        )
