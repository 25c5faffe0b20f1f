"""The record, verdicts and report of a run whose plant is somebody else's simulator."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from time import perf_counter_ns
from typing import Any, Self

from msgspec.structs import replace
from numpy.typing import ArrayLike

from bridge import Client, Decision
from hil_rig.curtailment import ALGORITHMS, Bids
from hil_rig.curtailment.bids import as_kva, as_kw
from hil_rig.errors import InputError
from hil_rig.experiment.launcher import close_record, open_record
from hil_rig.experiment.running import conclude
from hil_rig.external.sampled import SampledPlant, as_time_ns
from hil_rig.judge.answer import Answer, accept
from hil_rig.record.writer import refuse_used
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.equipment import FREQUENCY_SETTLE_S, SETTLE_S
from hil_rig.scenario.events import Event
from hil_rig.scenario.files import load_scenario
from hil_rig.scenario.load import Load, load_of
from hil_rig.scenario.settings import Scenario

# Any other would show in the report, and have had no effect on the simulator.
_SETTINGS = (
    "name", "deadline_ms", "v_min_pu", "v_max_pu", "category", "trip", "breaker_ms", "start_on", "fallback",
    "start_timeout_s", "project", "device_under_test", "prepared_by", "approved_by", "service", "require", "waive",
    "limits",
)  # fmt: skip


class Recorder:
    """Tell it each event and each step's voltages. On closing it writes the report and sets `summary`.

    `critical`, `priority` and `bus` are as in `Client.bid`.
    `buses` names the voltages of a sample. Those in `generators`, by default the first, are also run through
    the trip timers. The settled state begins `settle_s` after the breakers have moved, and that of frequency
    `frequency_settle_s` after. `settings` are a scenario's rules, such as `deadline_ms` and `category`.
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
        priority: ArrayLike | None = None,
        bus: Sequence[str] | None = None,
        buses: Sequence[str] = (),
        generators: Sequence[str] | None = None,
        settle_s: float = SETTLE_S,
        frequency_settle_s: float = FREQUENCY_SETTLE_S,
        nominal_hz: float = 60.0,
        **settings: Any,
    ) -> None:
        if unused := [name for name in settings if name not in _SETTINGS]:
            raise InputError(f"{unused[0]}: a recorder has no such setting (it has {', '.join(_SETTINGS)})")
        for name, time_s in (("settle_s", settle_s), ("frequency_settle_s", frequency_settle_s)):
            if not 0 <= time_s < 1e6:
                raise InputError(f"{name}: {time_s} is not a time from 0 to a million seconds")
        if not 40 <= nominal_hz <= 70:
            raise InputError(f"nominal_hz: {nominal_hz} is not a frequency from 40 to 70 Hz")
        folder = None if out is None else Path(out)
        refuse_used(folder)
        scenario = load_scenario(Scenario(name="simulator"), **settings)
        self._holds = scenario.fallback == "hold"
        points = tuple(dict.fromkeys(() if bus is None else map(str, bus)))
        place = {name: index for index, name in enumerate(points)}
        point = None if bus is None else [place[str(name)] for name in bus]
        bids = Bids(p_kw, q_kvar, utility, critical=critical, point=point, priority=priority)
        names = [f"c{row + 1}" for row in range(len(bids.p_kw))] if ids is None else list(map(str, ids))
        if len(set(names)) != len(names) or len(names) != len(bids.p_kw):
            raise InputError(f"ids: there must be {len(bids.p_kw):,}, one for each bid and no two alike")
        customers = Customers(
            names,
            bids.p_kw,
            bids.q_kvar,
            bids.utility,
            points,
            bids.point,
            bids.critical,
            priority=bids.priority,
        )
        self._plant = plant = SampledPlant(
            scenario,
            customers,
            buses,
            buses[:1] if generators is None else generators,
            settle_s,
            frequency_settle_s,
            nominal_hz,
        )
        self._client = client
        ready = client.hello(scenario.start_timeout_s)
        plant.header.controller, self._network_aware = ready.name, ready.network_aware
        plant.header.transport = client.transport
        if ready.name in ALGORITHMS:  # So that a replay runs the same one.
            scenario = replace(scenario, algorithm=ready.name)
        self._bids = plant.bidding.first
        self._judge = open_record(scenario, plant, folder)
        self._writer = self._judge.writer
        self._open: tuple[Event, Answer, Load] | None = None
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
        self, time_s: float, capacity_kva: float, decision: Decision | None, reserve_kva: float = 0.0,
        *, capacity_kw: float | None = None,
    ) -> None:  # fmt: skip
        """`time_s` is when the capacity changed, not when the decision came. With no decision, give None."""
        self._refuse_closed()
        time_ns = as_time_ns(time_s, self._open[0].time_ns if self._open else None)
        event = Event(
            time_ns, as_kva("capacity_kva", capacity_kva), as_kva("reserve_kva", reserve_kva), self._bids,
            capacity_kw=as_kw("capacity_kw", capacity_kw),
        )  # fmt: skip
        if decision is not None and len(decision.served) != len(self._bids.p_kw):
            raise InputError(
                f"the decision is on {len(decision.served):,} bids, not {len(self._bids.p_kw):,}"
            )
        self._finish_iteration(time_ns)
        held = self._judge.served if self._holds else None
        reply = decision or "no valid reply came"
        waited_ns = decision.round_trip_ns if decision else round(self._client.timeout_s * 1e9)
        answer, load = accept(event, reply, waited_ns, held, self._network_aware)
        if decision:  # The simulator has applied it, valid or not, and may use its array again.
            load = load_of(self._bids, decision.served.copy())
        self._open = event, answer, load

    def sample(
        self,
        time_s: float,
        voltages_pu: ArrayLike = (),
        source_kw: float | None = None,
        source_kvar: float | None = None,
        frequency_hz: ArrayLike | None = None,
    ) -> None:
        """One step: an RMS voltage for each of `buses`, and the frequency of the island or of each generator."""
        self._refuse_closed()
        self._plant.add(time_s, voltages_pu, source_kw, source_kvar, frequency_hz)
        if self._writer.pending and self._writer.due(perf_counter_ns()):
            self._writer.flush()

    def close(self) -> None:
        self._close(None)

    def _refuse_closed(self) -> None:
        if self.summary:
            raise InputError(f"the recorder of {self.folder} is closed, and has given its verdict")

    def _finish_iteration(self, until_ns: int | None) -> None:
        if self._open:
            (event, answer, load), self._open = self._open, None
            self._judge.record(replace(event, until_ns=until_ns), answer, load.served, load)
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
