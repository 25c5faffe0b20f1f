"""A site's network as it is switched: by its events, and by the breakers that are elements of the model."""

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from msgspec.structs import replace

from bridge import BidSet
from bridge.messages import Parts
from dss_models import LoadedFeeder
from dss_models.diagnostics import inconclusive, note
from dss_models.elements.der import DerOutput
from dss_models.errors import listed
from dss_models.topology.connectivity import Names, Outage
from hil_rig.arrays import Flags, Served
from hil_rig.controller.settings import OPF_AND_BREAKERS
from hil_rig.curtailment.tree import fed, with_feeders
from hil_rig.errors import InputError
from hil_rig.judge.answer import withdrawn
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.element_events import ElementEvents, Feeding
from hil_rig.scenario.events import CutOff, Event
from hil_rig.scenario.load import Load, load_of
from hil_rig.scenario.settings import Scenario

NONE: Names = frozenset()


class SiteSwitching:
    """It is false, and costs nothing, where no element is ever switched. Raises InputError."""

    def __init__(self, scenario: Scenario, model: LoadedFeeder, customers: Customers) -> None:
        self._model, self._customers = model, customers
        self.events = ElementEvents(
            model.feeder, model.points, scenario.source, scenario.event, every_vsource=not scenario.dynamic
        )
        self._rows = np.flatnonzero([bool(element) for element in customers.elements])
        self._elements = np.array(customers.elements, object)[self._rows]
        loads = customers.by_load
        # Each load's connection point, and its bid.
        self._point = np.zeros(len(loads), np.intp) if loads.bus_index is None else loads.bus_index
        self._bid = np.arange(len(loads)) if loads.breaker is None else loads.breaker
        self._lost = functools.lru_cache(64)(self._lost_loads)
        self._reduced: tuple[Parts, Feeding, Parts] | None = None
        self._offered: tuple[BidSet, Flags, BidSet] | None = None
        self.start = self.events.start if self else Feeding()
        if len(self._rows):
            self._check_breakers()
        if scenario.algorithm == "opf" and not (scenario.controller or scenario.scan) and customers.breakers:
            assert customers.bus_index is not None
            if len(self._rows) or (self._point != customers.bus_index[self._bid]).any():
                raise InputError(f"algorithm: {OPF_AND_BREAKERS}")

    def __bool__(self) -> bool:
        return bool(self.events.names or len(self._rows))

    def opened(self, served: Served) -> Names:
        """The elements of the breakers that are off."""
        return frozenset(self._elements[served[self._rows] == 0]) if len(self._rows) else NONE

    def outage(self, feeding: Feeding, served: Served) -> Outage:
        return self.events.outage(feeding, self.opened(served))

    def after(
        self, feeding: Feeding, switchings: Sequence[tuple[str, bool]], running: Iterable[int] | None = None
    ) -> Feeding:
        """Once these are opened or closed. Unless the `running` sources are given, all are."""
        switched = feeding.switched
        for name, closed in switchings:
            switched = self.events.switch(switched, name, closed)
        running = range(len(self.events.source_buses)) if running is None else running
        return self.events.feeding(switched, frozenset(running))

    def cut_off(self, feeding: Feeding) -> Flags | None:
        """The bids none of whose loads has a supply."""
        return self._lost(feeding)[1] if feeding.switched else None

    def supplied(self, feeding: Feeding, load: Load) -> Load:
        off = self.cut_off(feeding)
        return load if off is None or not load.served[off].any() else load_of(load.bids, load.served * ~off)

    def _lost_loads(self, feeding: Feeding) -> tuple[Flags, Flags | None]:
        """For each load, and for each bid. A breaker stays while it has a load of its own, or feeds one that has."""
        lost = self.events.cut_off(self.events.outage(feeding))[self._point]
        alive, parent = np.zeros(len(self._customers), np.bool_), self._customers.parent
        alive[self._bid[~lost]] = True
        if parent is not None:
            alive = with_feeders(parent, alive)
        return lost, None if alive.all() else ~alive

    def told(self, event: Event, feeding: Feeding) -> Event:
        """The event in that state. A bid that is cut off is locked out, and one that is so in part is less."""
        if not feeding.switched:
            return event
        (lost, off), bids, loads = self._lost(feeding), event.bids, self._customers.by_load
        if not lost.any():
            return event
        away = np.array([point.connection.bus in feeding.elsewhere for point in self._model.points])[
            self._point
        ]
        in_part, part_kw = lost if off is None else lost & ~off[self._bid], 0.0
        if bids.parts is not None and in_part.any():
            bids, part_kw = self._less(bids, bids.parts, feeding, in_part)
        critical = [] if loads.critical is None else np.flatnonzero(loads.critical & lost & ~away).tolist()
        cut_off = CutOff(
            np.zeros(len(self._customers), np.bool_) if off is None else off,
            part_kw,
            [self._customers.load_name(row) for row in critical],
            everyone=bool(lost.all() and not away.any()),
            islands=bool(away.any()),
        )
        locked_out = event.locked_out if off is None else off | ~np.asarray(event.may_be_on)
        return replace(event, bids=bids, locked_out=locked_out, cut_off=cut_off)

    def _less(self, bids: BidSet, parts: Parts, feeding: Feeding, lost: Flags) -> tuple[BidSet, float]:
        """The bids without these loads, and their kW. Bids that it has given before come back as they are."""
        known = self._reduced
        if known and known[1] == feeding and parts is known[2]:
            return bids, float(known[0].p_kw[lost].sum())
        fields = ("p_kw", "q_kvar", "utility")
        if not (known and known[1] == feeding and parts is known[0]):
            left = replace(parts, **{field: getattr(parts, field) * ~lost for field in fields})
            known = self._reduced = parts, feeding, left
        sums = {
            field: getattr(bids, field) - np.bincount(parts.bid, getattr(parts, field) * lost, len(bids.p_kw))
            for field in fields
        }
        sums["utility"] = np.maximum(sums["utility"], 0.0)  # Against rounding.
        return replace(bids, parts=known[2], **sums), float(parts.p_kw[lost].sum())

    def offered(self, event: Event) -> BidSet:
        """The bids that a reserve is for."""
        if event.cut_off is None:
            return event.bids
        bids, off = event.bids, event.cut_off.bids
        if not (self._offered and self._offered[0] is bids and np.array_equal(self._offered[1], off)):
            self._offered = bids, off, withdrawn(bids, off)
        return self._offered[2]

    def without(self, output: DerOutput, outage: Outage) -> DerOutput:
        """What the DER give that have a supply."""
        if not outage:
            return output
        units = zip(self._model.der.names, output, strict=False)
        return *(None if name in outage.out else each for name, each in units), *output[
            len(self._model.der) :
        ]

    def beside_breakers(self, output: DerOutput) -> DerOutput:
        """What the DER give that are behind no breaker. The others are counted in their breakers' bids."""
        return (
            self.without(output, self._model.outage(frozenset(self._elements))) if len(self._rows) else output
        )

    def report(self, feeding: Feeding, time_ns: int, report: Callable[..., None]) -> None:
        """What a run cannot vouch for, or does not count, in that state."""
        if not feeding.switched:
            return
        if feeding.islands:
            why = (
                f"at {time_ns / 1e9:g} s the site is {len(feeding.islands)} islands ({'; '.join(feeding.islands)}), "
                "and a run has one frequency and one capacity"
            )
            if feeding.elsewhere:
                why += ": it follows the first, and counts the others' load as not served"
            report(*(inconclusive("split-islands", check, why) for check in ("capacity", "trip", "service")))
        ours, feeder = {point.replaces for point in self._model.points}, self._model.feeder
        out = self.events.outage(feeding).out
        others = [load.name for load in feeder.loads if f"load.{load.name}" in out and load.name not in ours]
        if others and not feeder.bundled:
            why = f"loads that are not in the table are cut off, and count in no figure of service: {listed(others)}"
            report(note("other-loads-cut-off", why))

    def _check_breakers(self) -> None:
        """A bid that is off must be exactly what its element cuts off, however the events leave the network."""
        events, customers = self.events, self._customers
        every = frozenset(range(len(events.source_buses)))
        connectivity = self._model.feeder.connectivity
        states = {
            events.switched_at(round(each.time_s * 1e9)): n for each, n in reversed(events.numbers.items())
        }
        states[events.switched_at(-1)] = 0
        for row in self._rows.tolist():
            name, element = customers.ids[row], customers.elements[row]
            if parted := self._parted(events.source_buses, connectivity.opening(frozenset([element]))):
                raise InputError(
                    f'{customers.source}, row {customers.breakers[row].row}: breaker "{name}" lies between '
                    f"{events.source_names[0]} and {parted}, so opening it would split the island"
                )
            closed = np.arange(len(customers)) != row
            behind = ~fed(customers.parent, closed)[self._bid]
            for switched, number in states.items():
                if not any(connectivity.is_open(each) for each in switched):
                    continue  # With no tie closed, opening a breaker cuts off what it did.
                feeding = events.feeding(switched, every)
                dead = events.cut_off(events.outage(feeding, frozenset([element])))[self._point]
                if (dead != behind | self._lost(feeding)[0]).any():
                    raise InputError(
                        f'event {number}: with {listed(sorted(switched))} switched, breaker "{name}" no longer '
                        "switches just the loads that are on it; name breakers that are nearer to the loads"
                    )

    def _parted(self, buses: Sequence[str], switched: Names) -> str:
        """A source that the first does not reach, or ""."""
        dead = self._model.feeder.connectivity.outage(switched, frozenset(buses[:1])).dead_buses
        return next(
            (name for name, bus in zip(self.events.source_names, buses, strict=True) if bus in dead), ""
        )
