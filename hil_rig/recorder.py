"""The record, verdicts and report of a run whose plant is somebody else's simulator."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from time import perf_counter_ns
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from bridge import Client, Decision
from hil_rig.arrays import Floats
from hil_rig.curtailment import ALGORITHMS, Bids
from hil_rig.curtailment.bids import as_kva
from hil_rig.errors import InputError
from hil_rig.experiment import conclude
from hil_rig.loop.judge import Answer, Judge, infeasibility
from hil_rig.loop.launcher import close_record, open_record
from hil_rig.loop.load import Load, load_of
from hil_rig.loop.plant import Observation, Plant
from hil_rig.loop.ride_through import RideThrough
from hil_rig.record.schema import Bus, Header
from hil_rig.record.writer import refuse_used
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.events import Event
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.settings import Scenario


class Recorder:
    """Tell it each event and each step's voltages. On closing it writes the report and sets `summary`.

    `critical` and `bus` are as in `Client.bid`.
    `buses` names the voltages of a sample. Those in `generators`, by default the first, are also run through
    the trip timers. `settings` are a scenario's, such as `deadline_ms` and `category`.
    """

    def __init__(
        self,
        client: Client,
        p_kw: ArrayLike,
        q_kvar: ArrayLike,
        utility: ArrayLike,
        *,
        out: str | PathLike[str] | None = None,
        ids: Sequence[str] | None = None,
        critical: ArrayLike | None = None,
        bus: Sequence[str] | None = None,
        buses: Sequence[str] = (),
        generators: Sequence[str] | None = None,
        **settings: Any,
    ) -> None:
        folder = None if out is None else Path(out)
        refuse_used(folder)
        self._scenario = scenario = load_scenario(Scenario(name="simulator"), **settings)
        points = tuple(dict.fromkeys(() if bus is None else map(str, bus)))
        place = {name: index for index, name in enumerate(points)}
        point = None if bus is None else [place[str(name)] for name in bus]
        bids = Bids(p_kw, q_kvar, utility, critical=critical, point=point)
        names = [f"c{row + 1}" for row in range(len(bids.p_kw))] if ids is None else list(map(str, ids))
        if len(set(names)) != len(names) or len(names) != len(bids.p_kw):
            raise InputError(f"ids: there must be {len(bids.p_kw):,}, one for each bid and no two alike")
        customers = Customers(names, bids.p_kw, bids.q_kvar, bids.utility, points, bids.point, bids.critical)
        self._plant = plant = _SampledPlant(
            scenario, customers, buses, buses[:1] if generators is None else generators
        )
        self._client = client
        ready = client.hello(scenario.start_timeout_s)
        plant.header.controller, self._network_aware = ready.name, ready.network_aware
        if ready.name in ALGORITHMS:  # So that a replay runs the same one.
            scenario = replace(scenario, algorithm=ready.name)
        self._bids = plant.bidding.first
        self._load = load_of(self._bids, np.full(len(names), scenario.start_on))
        self._writer = open_record(scenario, plant, folder)
        self._judge = Judge(scenario, plant, self._writer, self._load.served)
        self._open: tuple[Event, Answer] | None = None
        self.folder = self._writer.path.parent
        self.summary: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._close(error)

    def bid(self, p_kw: ArrayLike, q_kvar: ArrayLike, utility: ArrayLike) -> None:
        """The same customers bid anew, for the events from now on. Send them to the controller yourself."""
        bids = Bids(p_kw, q_kvar, utility)
        if len(bids.p_kw) != len(self._bids.p_kw):
            raise InputError(f"there are {len(bids.p_kw):,} bids, and the run has {len(self._bids.p_kw):,}")
        self._bids = replace(self._bids, p_kw=bids.p_kw, q_kvar=bids.q_kvar, utility=bids.utility)

    def event(
        self, time_s: float, capacity_kva: float, decision: Decision | None, reserve_kva: float = 0.0
    ) -> None:
        """The capacity changed at `time_s`. Call it once the decision is here, or with None if none came."""
        time_ns = _time_ns(time_s, self._open[0].time_ns if self._open else None)
        event = Event(
            time_ns, as_kva("capacity_kva", capacity_kva), as_kva("reserve_kva", reserve_kva), self._bids
        )
        if decision is not None and len(decision.served) != len(self._bids.p_kw):
            raise InputError(
                f"the decision is on {len(decision.served):,} bids, not {len(self._bids.p_kw):,}"
            )
        self._finish_iteration(time_ns)
        if decision is None:
            held = self._load.served
            self._load = load_of(
                self._bids, held if self._scenario.fallback == "hold" else np.zeros_like(held)
            )
            answer = Answer(None, "no valid reply came", round(self._client.timeout_s * 1e9))
        else:
            self._load = load_of(self._bids, decision.served.copy())
            fault = "" if self._network_aware else infeasibility(event, self._load)
            answer = Answer(None if fault else decision, fault, decision.round_trip_ns)
        self._open = event, answer

    def sample(
        self,
        time_s: float,
        voltages_pu: ArrayLike = (),
        source_kw: float | None = None,
        source_kvar: float | None = None,
    ) -> None:
        """One step: an RMS voltage for each of `buses`. The last before the next event is the settled state."""
        self._plant.add(time_s, voltages_pu, source_kw, source_kvar)
        if self._writer.pending and self._writer.due(perf_counter_ns()):
            self._writer.flush()

    def close(self) -> None:
        self._close(None)

    def _finish_iteration(self, until_ns: int | None) -> None:
        if self._open:
            (event, answer), self._open = self._open, None
            seen = self._plant.observe(replace(event, until_ns=until_ns), self._load, None, 0)
            self._judge.record(event, answer, self._load.served, self._load, seen)
            if self._writer.due(perf_counter_ns()):
                self._writer.flush()

    def _close(self, error: BaseException | None) -> None:
        if self.summary:
            return
        self._finish_iteration(None)
        client = self._client
        self._plant.header.counters = {
            "late_replies": client.late_replies,
            "repeated_replies": client.repeated_replies,
        }
        outcome = conclude(self.folder, close_record(self._plant, self._writer, error))
        self.summary = outcome.summary.as_json()
        if outcome.ending and not error:
            raise outcome.ending


class _Sample(NamedTuple):
    time_ns: int
    voltages_pu: Floats
    source_kw: float
    source_kvar: float


class _SampledPlant(Plant):
    """The samples are kept until their iteration ends, since an event may be told of after them."""

    def __init__(
        self, scenario: Scenario, customers: Customers, buses: Sequence[str], generators: Sequence[str]
    ) -> None:
        if unknown := [name for name in generators if name not in buses]:
            raise InputError(f'generators: "{unknown[0]}" is not among the buses')
        self.bidding = Bidding(customers)
        self.header = Header(plant="outside simulator")
        self.buses = [Bus(str(name)) for name in buses]
        self._sites = [list(buses).index(name) for name in generators]
        self._ride = RideThrough(scenario.rules, generators)
        # Steps any longer could hide a whole excursion that trips.
        self._longest_step_ns = min(element.clearing_ns for element in scenario.rules.elements) // 2
        self._samples: list[_Sample] = []

    def events(self) -> Iterator[Event]:
        return iter(())  # The simulator runs its own loop.

    def add(
        self, time_s: float, voltages_pu: ArrayLike, source_kw: float | None, source_kvar: float | None
    ) -> None:
        time_ns = _time_ns(time_s, self._samples[-1].time_ns if self._samples else None)
        voltages = np.array(voltages_pu, dtype=float, ndmin=1)
        if voltages.shape != (len(self.buses),):
            raise InputError(f"at {time_s:g} s: {voltages.size} voltages for {len(self.buses)} buses")
        if not ((voltages >= 0) & (voltages <= 10)).all():
            raise InputError(f"at {time_s:g} s: the voltages {voltages.tolist()} are not RMS values in pu")
        if source_kw is None and source_kvar is None:
            source_kw = source_kvar = math.nan
        elif source_kw is None or source_kvar is None or not math.isfinite(source_kw + source_kvar):
            raise InputError(f"at {time_s:g} s: give both source_kw and source_kvar, as finite numbers")
        self._samples.append(_Sample(time_ns, voltages, source_kw, source_kvar))

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        times_ns = [sample.time_ns for sample in self._samples]
        first = bisect_left(times_ns, event.time_ns)
        end = len(times_ns) if event.until_ns is None else bisect_left(times_ns, event.until_ns)
        # The sample before the event holds until the first one after it.
        samples = self._samples[max(first - 1, 0) : end]
        del self._samples[: max(end - 1, 0)]
        seen = Observation()
        if end > first:
            settled = samples[-1]
            seen.source_kw, seen.source_kvar = settled.source_kw, settled.source_kvar
            seen.tolerance_kva = 1e-9 * event.capacity_kva
            if self.buses:
                seen.bus_v_min_pu = seen.bus_v_max_pu = settled.voltages_pu
                seen.v_min_pu, seen.v_max_pu = (
                    float(settled.voltages_pu.min()),
                    float(settled.voltages_pu.max()),
                )
        if samples and self._sites:
            last_ns = samples[-1].time_ns if event.until_ns is None else event.until_ns
            edges_ns = np.maximum([*(sample.time_ns for sample in samples), last_ns], event.time_ns)
            voltages = np.array([sample.voltages_pu for sample in samples])[:, self._sites]
            self._ride.hold_samples(np.diff(edges_ns), voltages, voltages)
            ride = self._ride.finish()
            if ride and (
                ride.element or np.diff(edges_ns, prepend=event.time_ns).max() <= self._longest_step_ns
            ):
                seen.ride = ride
            elif ride and not self.header.warnings:
                self.header.warnings.append(
                    f"trip is not checked where samples are over {self._longest_step_ns / 1e6:g} ms apart"
                )
        return seen


def _time_ns(time_s: float, earlier_ns: int | None) -> int:
    if not abs(time_s) < 4e9:
        raise InputError(f"time_s: {time_s} is no time in seconds")
    time_ns = round(time_s * 1e9)
    if earlier_ns is not None and time_ns < earlier_ns:
        raise InputError(f"time_s: {time_s:g} comes after {earlier_ns / 1e9:g}, so time runs backwards")
    return time_ns
