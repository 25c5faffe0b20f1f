"""The figures of a scenario's units that nobody gave, and the same scenario with them at their cautious ends.

No one machine is worst for everything. One that holds its voltage keeps the whole load on, so its frequency falls
fastest. One whose voltage gives way trips on that instead. So there are two corners, and a run must pass at both.
"""

from collections.abc import Collection, Iterator

from msgspec.structs import replace

from hil_rig.models.block import Corner, Governor, Parameter
from hil_rig.models.units import Unit
from hil_rig.scenario.settings import Scenario

# How much of the way to its cautious end a figure is tried at, until its unit still works.
_SHARES = (1.0, 0.5, 0.25, 0.0)


def _guesses(scenario: Scenario) -> Iterator[tuple[str, str, Parameter]]:
    for unit in scenario.units:
        for figure, parameter in unit.assumed().items():
            yield unit.name, figure, parameter


def assumed(scenario: Scenario) -> list[str]:
    """As in "g1.inertia_s". The unit of a `source_kind` has its kind for a name."""
    return [f"{unit}.{figure}" for unit, figure, _ in _guesses(scenario)]


def candidates(scenario: Scenario) -> list[list[str]]:
    """Those that may matter most, as groups that are each worth a trial: one figure, in all the units that lack it."""
    leading, others = dict[str, list[str]](), dict[str, list[str]]()
    for unit, figure, parameter in _guesses(scenario):
        if any(parameter.at(corner) != parameter.default for corner in Corner):
            (leading if parameter.leading else others).setdefault(figure, []).append(f"{unit}.{figure}")
    return [*(leading or others).values()]


def corners(scenario: Scenario, only: Collection[str] | None = None, share: float = 1.0) -> list[Scenario]:
    """The `cautious` scenario at each corner, less any that is the scenario itself or the other again."""
    found = [scenario]
    for corner in Corner:
        if (moved := cautious(scenario, only, share, corner)) not in found:
            found.append(moved)
    return found[1:]


def cautious(
    scenario: Scenario, only: Collection[str] | None = None, share: float = 1.0, corner: Corner = Corner.STIFF
) -> Scenario:
    """With the `assumed` figures, or `only` those of them, moved `share` of the way to their cautious ends."""
    units = [_moved(unit, only, share, corner) for unit in scenario.units]
    if not scenario.source_kind:
        named = zip(units, scenario.source, strict=True)
        return replace(scenario, source=tuple(replace(unit, name=given.name) for unit, given in named))
    before = scenario.units[0].figures()
    changes = {name: value for name, (_, value) in units[0].figures().items() if value != before[name][1]}
    return replace(scenario, source_figures=scenario.source_figures | changes)


def _moved(unit: Unit, only: Collection[str] | None, share: float, corner: Corner) -> Unit:
    """A figure stops short of its end where the unit would no longer carry its rating, or would hunt."""
    ends = {
        figure: parameter
        for figure, parameter in unit.assumed().items()
        if (only is None or f"{unit.name}.{figure}" in only) and parameter.at(corner) != parameter.default
    }
    if not ends:
        return unit
    from hil_rig.models.load_bank import load_test  # It loads numba.

    nominal = load_test(unit)
    # A maker tunes the governor to the rotor. So it starts at its best, and is slowed once the rotor is chosen.
    governing = {name for model, _ in unit.blocks if issubclass(model, Governor) for name in model.parameters}
    tuned = unit
    for figure, parameter in ends.items():
        if parameter.real and figure.rpartition(".")[2] in governing:
            tuned = tuned.with_figure(figure, round(sum(parameter.real) - parameter.at(corner), 9))
    if load_test(tuned).is_as_sound_as(nominal):
        unit = tuned
    for figure, parameter in sorted(ends.items(), key=lambda pair: not pair[1].leading):
        default, end = parameter.default, parameter.at(corner)
        for part in _SHARES:
            trial = unit.with_figure(figure, round(default + share * part * (end - default), 9))
            if load_test(trial).is_as_sound_as(nominal):
                unit = trial
                break
    return unit
