"""The acceptance test of a live controller: each unit is lost in turn, several times, on one set of servers."""

import csv
import re
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from dss_models.diagnostics import Diagnostic
from hil_rig.arrays import Floats
from hil_rig.compliance.verdict import Verdict, worst_of
from hil_rig.devices.live import is_binary
from hil_rig.drivers.live.review import unfair
from hil_rig.drivers.live.servers import Servers
from hil_rig.errors import InputError, RigError, RunError
from hil_rig.experiment.live import LIVE_FOLDER, LiveOptions, LiveRun, LiveSite
from hil_rig.experiment.running import conclude
from hil_rig.record.schema import as_builtins
from hil_rig.record.summary import Summary, latency
from hil_rig.record.writer import refuse_used
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps.contingencies import Contingencies, model_der

SUMMARY_FILE, TRIALS_FILE = "acceptance.json", "trials.csv"
# Between trials the controller sees the healthy site for this long, and for this many of its scans.
_RESET_S, _RESET_SCANS = 1.0, 3
# The time over which losses are spread if the controller does not poll. It is also the most that is listened for.
_USUAL_SCAN_S, _LISTEN_S = 0.1, 3.0
_CONFIDENCE = 0.95


class LiveTrial(msgspec.Struct):
    lost: str
    loss: int
    time_s: float
    verdict: Verdict
    reaction_ms: float | None
    budget_ms: float | None
    clearing_budget_ms: float | None
    margin_ms: float | None
    lateness_ms: float | None
    out: str


class LossResult(msgspec.Struct):
    """A loss over its trials. The budgets and the margin are the least of any."""

    lost: str
    verdict: Verdict
    trials: int
    passed: int
    reaction_ms: dict[str, float | None]
    budget_ms: float | None
    clearing_budget_ms: float | None
    margin_ms: float | None


class Acceptance(msgspec.Struct):
    verdict: Verdict
    name: str
    out: str
    repeats: int
    scan_ms: float
    reaction_ms: dict[str, float | None]
    lateness_ms: dict[str, float]
    losses: list[LossResult]
    runs: list[LiveTrial]
    # What this many trials do and do not show.
    meaning: list[str]
    warnings: list[str]

    def as_json(self) -> dict[str, Any]:
        return as_builtins(self) | {
            name: list(map(as_builtins, getattr(self, name))) for name in ("losses", "runs")
        }


class AcceptanceTest:
    """`summaries` are those of the trials so far, and `ending` is what cut the test short."""

    def __init__(self, scenario: Scenario, out: Path | None, options: LiveOptions, repeats: int) -> None:
        self.folder = out or Path("runs", f"{datetime.now():%Y-%m-%d-%H%M%S}-{_safe(scenario.name)}-n-1")
        refuse_used(out)
        if (self.folder / SUMMARY_FILE).exists():
            raise InputError(f"{out} holds an earlier test, which is never overwritten: name another folder")
        self._scenario, self._options, self._repeats = scenario, options, repeats
        self._listed = Contingencies(scenario, model_der(scenario))
        self._random = np.random.default_rng(scenario.seed)
        self._scan_s = 0.0
        self._trials: list[LiveTrial] = []
        # What the controller holds open even on a healthy site.
        self._always_open: set[str] = set()
        self.summaries: list[Summary] = []
        self.ending: BaseException | None = None

    def run(self, show: Callable[[LiveTrial, int], None]) -> Acceptance:
        """`show` is given each trial as it is judged, and how many are left."""
        site = LiveSite(self._listed.scenario_of(0), self._options)
        site.diagnostics += self._listed.diagnostics
        plan = [(loss, repeat) for loss in range(len(self._listed.losses)) for repeat in range(self._repeats)]
        with site.serve(self.folder / LIVE_FOLDER) as servers:
            site.announce(servers)
            start = site.stepper.points.values().copy()
            try:
                self._scan_s = _scan_s(servers, self._scenario.start_timeout_s)
                for number, (loss, repeat) in enumerate(plan, 1):
                    self._write()
                    self._try(loss, repeat, servers, site.names, start)
                    show(self._trials[-1], len(plan) - number)
            except (KeyboardInterrupt, RigError) as error:
                if isinstance(error, InputError) and not self._trials:
                    (self.folder / SUMMARY_FILE).unlink(missing_ok=True)
                    raise
                self.ending = error
        return self._write()

    def _try(self, loss: int, repeat: int, servers: Servers, names: Sequence[str], start: Floats) -> None:
        unit, planned_s, _ = self._listed.losses[loss]
        time_s = round(planned_s + self._random.uniform(0, self._scan_s), 6)
        scenario = self._listed.scenario_of(loss)
        events = [
            replace(event, time_s=time_s) if (event.time_s, event.trip) == (planned_s, unit) else event
            for event in scenario.event
        ]
        duration_s = scenario.duration_s and scenario.duration_s + time_s - planned_s
        site = LiveSite(replace(scenario, event=tuple(events), duration_s=duration_s), self._options)
        if site.names != names:
            raise InputError(
                f"--n-1: with the loss of {unit} the site has other points, so test that one alone"
            )
        run = LiveRun(site, self.folder / f"{loss + 1}-{_safe(unit)}-{repeat + 1}")
        servers.publish(0, site.stepper.points.values())
        reset_ns = round(1e9 * max(_RESET_S, _RESET_SCANS * self._scan_s)) if self._trials else 0
        loop = run.play(servers, time.perf_counter_ns() + reset_ns)
        servers.publish(0, start)
        held = [point for time_ns, point, value in loop.orders if not (time_ns or value) and is_binary(point)]
        if not self._trials:
            self._always_open = set(held)
        elif left := [point for point in held if point not in self._always_open]:
            why = f"the controller kept {left[0]} at 0 from the trial before: it must reset when the unit is back"
            run.diagnostics += unfair("not-reset", why)
        summary, _, ending = conclude(run.folder, run.judge())
        self.summaries.append(summary)
        self._trials.append(
            LiveTrial(
                lost=unit,
                loss=loss,
                time_s=time_s,
                verdict=summary.verdict,
                reaction_ms=(summary.reaction_ms or {}).get("max"),
                budget_ms=summary.budget_ms,
                clearing_budget_ms=summary.clearing_budget_ms,
                margin_ms=summary.margin_ms,
                lateness_ms=loop.lateness.in_ms().get("max"),
                out=str(run.folder),
            )
        )
        if ending:
            raise ending

    def _write(self) -> Acceptance:
        trials, losses = self._trials, self._listed.losses
        verdicts = [trial.verdict for trial in trials]
        if len(trials) < len(losses) * self._repeats:
            verdicts.append("incomplete")
        late = [summary.lateness_ms for summary in self.summaries if summary.lateness_ms]
        result = Acceptance(
            verdict=worst_of(verdicts),
            name=self._scenario.name,
            out=str(self.folder),
            repeats=self._repeats,
            scan_ms=1e3 * self._scan_s,
            reaction_ms=_spread(trials),
            lateness_ms={name: max(each[name] for each in late) for name in ("p50", "p99", "max") if late},
            losses=[
                _result(own) for loss in range(len(losses)) if (own := [t for t in trials if t.loss == loss])
            ],
            runs=trials,
            meaning=meaning(self._repeats, worst_of(verdicts), self._scan_s),
            warnings=[each.text for each in [*self._listed.diagnostics, *_latched(trials)]],
        )
        (self.folder / SUMMARY_FILE).write_bytes(msgspec.json.format(msgspec.json.encode(result.as_json())))
        with (self.folder / TRIALS_FILE).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([LiveTrial.__struct_fields__, *map(msgspec.structs.astuple, trials)])
        return result


def meaning(repeats: int, verdict: Verdict, scan_s: float) -> list[str]:
    lines = [
        f"Each loss came at an instant drawn from {1e3 * scan_s:,.0f} ms, taken as the controller's scan."
    ]
    if verdict == "pass":
        # The failure rate at which so many passes in a row have a chance of 5%.
        bound = 1 - (1 - _CONFIDENCE) ** (1 / repeats)
        lines.append(
            f"With {repeats:,} of {repeats:,} passed, a loss is failed less than {bound:.1%} of the time, "
            f"with {_CONFIDENCE:.0%} confidence. To show 1% takes 299 trials."
        )
    return [
        *lines,
        f"One more trial has a chance of 1 in {repeats + 1:,} of being slower than all of these. "
        "They do not show the controller's worst case, nor another load, nor a busier network.",
    ]


def _scan_s(servers: Servers, timeout_s: float) -> float:
    """Wait for the controller, and find how often it polls."""
    deadline_s, scans_ns = time.monotonic() + timeout_s, list[float]()
    heard = False
    while time.monotonic() < deadline_s and len(scans_ns) < 5:
        time.sleep(0.01)
        for number, entry in servers.take():
            if entry.kind == "order":
                servers.acknowledge(number)
            elif entry.kind == "request":
                if not heard:
                    heard, deadline_s = True, time.monotonic() + _LISTEN_S
                if entry.value:
                    scans_ns.append(entry.value)
    if not heard:
        raise RunError(
            f"no controller sent a request within {timeout_s:g} s: start it, or allow more with --start-timeout-s"
        )
    return scans_ns[-1] / 1e9 if scans_ns else _USUAL_SCAN_S


def _result(trials: Sequence[LiveTrial]) -> LossResult:
    def least(name: str) -> float | None:
        return min((ms for trial in trials if (ms := getattr(trial, name)) is not None), default=None)

    verdicts = [trial.verdict for trial in trials]
    return LossResult(
        trials[0].lost,
        worst_of(verdicts),
        len(trials),
        verdicts.count("pass"),
        _spread(trials),
        least("budget_ms"),
        least("clearing_budget_ms"),
        least("margin_ms"),
    )


def _spread(trials: Sequence[LiveTrial]) -> dict[str, float | None]:
    reactions_ms = [trial.reaction_ms for trial in trials if trial.reaction_ms is not None]
    ranks = latency(np.array(reactions_ms, dtype=float))
    return {"min": min(reactions_ms, default=None)} | {name: ranks[name] for name in ("p50", "p99", "max")}


def _latched(trials: Sequence[LiveTrial]) -> list[Diagnostic]:
    reacted = [trial.reaction_ms is not None for trial in trials]
    if len(trials) > 1 and reacted[0] and not any(reacted[1:]) and trials[1].verdict == "fail":
        why = "the controller reacted only in the first trial: if it latches, it must reset when the unit is back"
        return [Diagnostic("latched", why)]
    return []


def _safe(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "-", name)[:40]
