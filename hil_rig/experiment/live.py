"""A live run from start to end: the island and its servers, the clock, and then the judging of the orders."""

import importlib
import itertools
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from dss_models.diagnostics import Diagnostic, warning
from hil_rig.devices.live import PROTOCOLS
from hil_rig.drivers.live.capability import refuse_too_large
from hil_rig.drivers.live.loop import LiveLoop
from hil_rig.drivers.live.review import review
from hil_rig.drivers.live.servers import Servers, ServerSetup
from hil_rig.drivers.orders import Recording
from hil_rig.errors import InputError, RigError
from hil_rig.experiment.launcher import IN_FULL, RunOptions, open_record
from hil_rig.experiment.watching import run_orders
from hil_rig.record.reader import Record
from hil_rig.record.schema import RECORD_FILE, Order
from hil_rig.record.writer import refuse_used
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.stepper import Stepper
from hil_rig.tables import diagnostics

LIVE_FOLDER = "live"
# Without `duration_s`, a run goes on for this long after its last event.
_AFTER_THE_LAST_NS, _MOST_EVENTS = 10 * 10**9, 100_000
_VERDICT_ONLY = RunOptions(budgets=False, kept=False, cautious=False)


class LiveOptions(NamedTuple):
    """`protocols` has the value of each option in PROTOCOLS. `display` is a module that shows the points."""

    protocols: Mapping[str, str | None]
    step_ms: float = 5.0
    display: str | None = None
    tell: Callable[[Diagnostic], None] = lambda diagnostic: None


class LiveSite:
    """A scenario's island, ready to be stepped, and the servers that it is to have."""

    def __init__(self, scenario: Scenario, options: LiveOptions) -> None:
        if scenario.scan:
            raise InputError(
                f"{scenario.name} has a scan, which is a controller already: start it with hil-rig run"
            )
        self.scenario, self.options = scenario, options
        given = options.protocols
        chosen = [name for name, each in PROTOCOLS.items() if any(given.get(key) for key in each.options)]
        with diagnostics.collected() as self.diagnostics:
            self.stepper = Stepper(scenario)
            self.names = [point.name for point in self.stepper.points.info]
            self.settings = {
                name: _module(name).configure(given.get(name) or "", self.names, given)
                for name in chosen or ["modbus"]
            }
        for name, settings in self.settings.items():
            if getattr(_module(name), "exposed", lambda _: False)(settings):
                why = "has no authentication: whoever can reach that address can give orders"
                self.diagnostics.append(warning("no-authentication", f"--{name} {given.get(name)} {why}"))

    def describe(self, folder: Path | None) -> dict[str, list[dict[str, Any]]]:
        """Each protocol's points. Their files go in `folder`."""
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        return {
            name: _module(name).describe(each, self.names, folder) for name, each in self.settings.items()
        }

    def serve(self, folder: Path) -> Servers:
        """Start the servers, with their journals in `folder`."""
        self.describe(folder)
        setups = {name: ServerSetup(PROTOCOLS[name].module, each) for name, each in self.settings.items()}
        if self.options.display:
            setups["display"] = ServerSetup(self.options.display, None, serving=False)
        return Servers(setups, self.names, self.stepper.points.values(), folder)

    def announce(self, servers: Servers) -> None:
        for each in self.diagnostics:
            self.options.tell(each)
        for server in servers.serving.values():
            self.options.tell(Diagnostic("listening", f"{server.name}: listening on {server.where}", "note"))


class LiveRun:
    """One run in its folder. Until it is judged, that holds a record which says that it is incomplete."""

    def __init__(self, site: LiveSite, out: Path | None) -> None:
        refuse_used(out)
        self._site, scenario, stepper = site, site.scenario, site.stepper
        refuse_too_large(stepper, site.options.step_ms)
        self._events_ns, self.end_ns = _times_ns(scenario, (row[0] for row in stepper.plant.timetable))
        writer = open_record(scenario, stepper.plant, out, _VERDICT_ONLY).writer
        writer.finish("running", "")
        self.folder = writer.path.parent
        (self.folder / LIVE_FOLDER).mkdir(exist_ok=True)
        self.diagnostics = list(site.diagnostics)
        self.loop: LiveLoop | None = None
        self.ending: BaseException | None = None

    def play(self, servers: Servers, not_before_ns: int = 0) -> LiveLoop:
        """Wait for the controller, and run to the end. What cuts it short is kept in `ending`."""
        site = self._site
        self.loop = loop = LiveLoop(site.stepper, servers, site.options.step_ms, self.end_ns)
        try:
            loop.wait_for_client(site.scenario.start_timeout_s, not_before_ns)
            loop.run(self.folder / LIVE_FOLDER)
        except (KeyboardInterrupt, RigError) as error:
            self.ending = error
        return loop

    def judge(self, options: RunOptions = IN_FULL) -> BaseException | None:
        """Write the record. Returns what cut the run short, if anything did."""
        loop = self.loop
        assert loop is not None
        recording = Recording(
            orders=sorted(loop.orders, key=lambda order: order.time_ns),
            reads_ns=sorted(loop.reads_ns),
            controller=f"live, over {' and '.join(self._site.settings)}",
            diagnostics=self.diagnostics,
            lateness_ms=loop.lateness.in_ms(),
            ending=self.ending,
            until_ns=max([loop.reached_ns, *(order.time_ns for order in loop.orders)]),
            make_room=self.free_the_folder,
            review=lambda record: (
                [] if self.ending else list(review(loop, self._events_ns, record, self._fails))
            ),
        )
        return run_orders(self._site.scenario, self.folder, recording, options)[1]

    def _fails(self, orders: Sequence[Order]) -> bool:
        with tempfile.TemporaryDirectory(prefix="hil-rig-") as scratch:
            folder, ending = run_orders(self._site.scenario, Path(scratch), Recording(orders), _VERDICT_ONLY)
            if ending:
                raise ending
            with Record(folder) as record:
                return bool(record.one("SELECT max(failed) FROM iterations")[0])

    def free_the_folder(self) -> None:
        for path in self.folder.glob(f"{RECORD_FILE}*"):
            path.unlink()


def run_live(scenario: Scenario, out: Path | None, options: LiveOptions) -> tuple[Path, BaseException | None]:
    """Returns the run's folder, and the Ctrl-C or RunError that cut it short, as `launch` does."""
    refuse_used(out)
    site = LiveSite(scenario, options)
    run = LiveRun(site, out)
    try:
        servers = site.serve(run.folder / LIVE_FOLDER)
    except BaseException:
        run.free_the_folder()  # So that it may be named again.
        raise
    with servers:
        site.announce(servers)
        run.play(servers)
    return run.folder, run.judge()


def _module(protocol: str) -> ModuleType:
    return importlib.import_module(PROTOCOLS[protocol].module)


def _times_ns(scenario: Scenario, events_ns: Iterable[int]) -> tuple[list[int], int]:
    """The times of the events, and of the run's end."""
    times_ns = list(itertools.islice(events_ns, _MOST_EVENTS + 1))
    if len(times_ns) > _MOST_EVENTS:
        raise InputError(
            f"{scenario.name} has over {_MOST_EVENTS:,} events, which is too many for a live run"
        )
    if not scenario.duration_s:
        return times_ns, times_ns[-1] + _AFTER_THE_LAST_NS
    return times_ns, round(scenario.duration_s * 1e9)
