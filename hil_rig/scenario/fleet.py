"""The scenario's units on its feeder: where each is, when it leaves or returns, and what those on line can give."""

import itertools
import math
from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from dss_models import Feeder, ModelError, State
from dss_models.solving.solver import Solver
from dss_models.solving.stepping import Port, Stepping, three_phase_bus
from dss_models.topology.network import LiveBus
from hil_rig.errors import InputError
from hil_rig.models import GridUnit
from hil_rig.models.integrator import Integrator
from hil_rig.models.table import Phasors
from hil_rig.models.units import Unit
from hil_rig.scenario.sources import GRID, Source, Switching, named, starts_on

_time_ns = attrgetter("time_ns")


class Fleet:
    """`switchings` has, for each time, the units that come on line or go off. The grid, if any, is the last unit.

    `loads` have dynamics of their own, and are none of the `units`.
    """

    def __init__(
        self, feeder: Feeder, units: Sequence[Unit], events: Sequence[Switching], fields: Sequence[str],
        loads: Sequence[Unit] = (),
    ) -> None:  # fmt: skip
        self.units, self.fields, self._loads = list(units), list(fields), list(loads)
        self.names = [unit.name for unit in units]
        self.buses = [self._bus(feeder, k) for k in range(len(units))]
        self.own_buses = [bus for bus, unit in zip(self.buses, units, strict=True) if not unit.is_grid]
        self.start_on = [starts_on(name, events) for name in self.names]
        # Those whose steady state gives the set points. On a dead bus, that of all the units does.
        self.balanced_on = self.start_on if any(self.start_on) else [not unit.is_grid for unit in units]
        indices = {name.casefold(): k for k, name in enumerate(self.names)}
        by_time = itertools.groupby(
            sorted((event for event in events if not event.set), key=_time_ns), _time_ns
        )
        # Those that return come first, so that a changeover is no blackout.
        self.switchings = {
            time_ns: sorted(
                ((indices[event.name], event.trip is None) for event in group if event.name in indices),
                key=lambda pair: not pair[1],
            )
            for time_ns, group in by_time
        }

    def _bus(self, feeder: Feeder, k: int) -> LiveBus:
        try:
            return three_phase_bus(feeder.network.buses, feeder.name, self.units[k].bus)
        except ModelError as error:
            raise self.refusal(k, "bus", str(error)) from None

    def refusal(self, k: int, field: str, cause: str) -> InputError:
        where = f"{self.fields[k]}, {field}" if self.fields[k].startswith("source ") else self.fields[k]
        return InputError(f"{where}: {cause}")

    def connect(
        self, solver: Solver, sites: Sequence[LiveBus], step_ms: float, spanned: Sequence[LiveBus] = ()
    ) -> tuple[Stepping, Integrator]:
        """Put the units into the solver's network, off line. The voltages at `sites` are measured.

        Those at the `spanned` buses are too, as one more site.
        """
        feeder, everything = solver.feeder, [*self.units, *self._loads]
        buses = [
            *self.buses,
            *(three_phase_bus(feeder.network.buses, feeder.name, load.bus) for load in self._loads),
        ]
        ports = [
            Port(None if unit.is_grid else bus, unit.kva, unit.impedance_pu)
            for unit, bus in zip(everything, buses, strict=True)
        ]
        network = Stepping(solver, ports, [*sites, *spanned])
        if spanned:
            network.bounds = np.append(network.bounds[: len(sites) + 1], network.bounds[-1])
        return network, Integrator(everything, network.nominal_hz, network, step_ms)

    def capacity(self, on: Sequence[bool]) -> tuple[float, float]:
        """kVA and kW."""
        units = list(itertools.compress(self.units, on))
        return math.fsum(unit.kva for unit in units), math.fsum(unit.limit_kw for unit in units)

    def after(self, on: Sequence[bool], time_ns: int) -> list[bool]:
        """Which are on line once the events of this time have happened."""
        changes = dict(self.switchings.get(time_ns, ()))
        return [changes.get(k, live) for k, live in enumerate(on)]


def settle_controls(network: Stepping, settle: Callable[[], Phasors], most_rounds: int) -> None:
    """Step regulators and capacitors until none wants to move. `settle` finds the units' sources after each step."""
    solver, sources = network.solver, settle()
    for _ in range(most_rounds):
        network.solve(sources)
        if not (moves := solver.controls.wanted()):
            break
        solver.set_state(
            tuple(moves[at].position if at in moves else now for at, now in enumerate(solver.positions))
        )
        sources = settle()


def stated_fleet(
    feeder: Feeder, sources: Sequence[Source], events: Sequence[Switching], grid_kva: float
) -> Fleet:
    """The `[[source]]` tables. The model's own Vsource is among them only if an event names it."""
    units: list[Unit] = [*named(sources)]
    fields = [f"source {number}" for number in range(1, len(units) + 1)]
    if any(event.name == GRID for event in events):
        if feeder.forming_unit:
            raise InputError(
                f"event: {feeder.name} has no grid here, since {feeder.forming_unit.name} forms its island"
            )
        if next(each for each in feeder.islands if each.sources).sources[0] in feeder.taken:
            raise InputError(
                f"event: the customers' island in {feeder.name} has no Vsource left to be the {GRID}"
            )
        units.append(GridUnit(name=GRID, bus=feeder.network.sites[0], kva=grid_kva, step_kw=math.inf))
        fields.append("event")
    return Fleet(feeder, units, events, fields)


def typical_fleet(feeder: Feeder, typical: Unit, kva: float, idle: State | None) -> Fleet:
    """One unit in the Vsource's place, which stands for as many like machines as the capacity calls for.

    It starts at the voltage that the Vsource gives in `idle`, with no customer on.
    """
    start_pu = (idle.site_v_min_pu[0] + idle.site_v_max_pu[0]) / 2 if idle and idle.solved else 1.0
    unit = replace(typical, bus=feeder.network.sites[0], kva=kva, start_pu=start_pu)
    return Fleet(feeder, [unit], (), ["source_kind"])
