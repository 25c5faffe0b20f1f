"""Run the product on a case, and hold its claims against the second calculation."""

import json
import math
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import hil_rig
from bridge.children import end_child, start_child
from hil_rig.experiment.launcher import RunOptions, launch
from hil_rig.scenario.files import load_scenario
from tests.opponent.calculation import STEP_MS, budget_ms, judge
from tests.opponent.island import Island, NoSolutionError

SAG_TOLERANCE_PU = 0.002
# The kinds of disagreement in which the product promises too much.
UNSAFE = ("wrong pass", "missed check", "longer budget", "shallower sag", "unsolved")
CAUTIOUS = ("false alarm", "extra check", "shorter budget", "deeper sag")


class Claim(NamedTuple):
    verdict: str
    failed: set[str]
    sag_pu: float
    budget_ms: float
    decisions: list[tuple[bool, ...]]
    delays_ms: list[float]


@contextmanager
def product():
    """Gives a function from a case to the product's claim. One controller serves all the runs of GRA."""
    controller = start_child("hil_rig.controller.process", '{"busy_poll_ms": 0}', "")
    try:
        endpoint = json.loads(controller.stdout.readline())["endpoint"]

        def claim(case):
            with tempfile.TemporaryDirectory() as name:
                shared = case.algorithm == "gra"
                scenario = load_scenario(
                    case.write(Path(name) / "case"), controller=endpoint if shared else None
                )
                folder, ending = launch(
                    scenario, Path(name) / "run", options=RunOptions(in_process=not shared)
                )
                assert ending is None, f"seed {case.seed}: {ending}"
                return read_claim(hil_rig.load_run(folder))

        yield claim
    finally:
        end_child(controller)


def read_claim(run):
    summary, rows = run.summary, run.iterations
    failed = {check for check, count in summary["failed"].items() if count}
    failed |= {"backfeed" if check == "capacity" else check for check in summary["inconclusive"]}
    return Claim(
        run.verdict,
        failed,
        math.nan if summary["sag_pu"] is None else summary["sag_pu"],
        math.nan if summary["budget_ms"] is None else float(summary["budget_ms"]),
        [tuple(map(bool, served)) for _, served in run.decisions.groupby("iteration")["served"]],
        list(rows["round_trip_ms"] + rows["switch_ms"]),
    )


def disagreements(case, claim):
    """Each kind that there is, with its figures."""
    island = Island(case)
    # The scan could step over a narrow range of delays that trip, so it also looks just past the product's budget.
    edge_ms = [math.floor(claim.budget_ms) + STEP_MS] if 0 <= claim.budget_ms < math.inf else []
    try:
        failed, sag_pu = judge(island, claim.decisions, claim.delays_ms)
        ours_ms = budget_ms(island, claim.decisions, edge_ms)
    except NoSolutionError as error:
        return {} if "solve" in claim.failed else {"unsolved": str(error)}

    # Who is served is no question of physics.
    theirs = claim.failed - {"service"}
    theirs_ms = -math.inf if claim.budget_ms < 0 else claim.budget_ms
    # After a trip the product goes on without the unit, and the calculation stops.
    whole = "trip" not in failed | theirs
    # With a state unsolved, the product gives no budget, and says in how many iterations it went without a sag.
    solved = "solve" not in theirs
    checks = f"fails {sorted(theirs)}, against {sorted(failed)}"
    budgets = f"{claim.budget_ms:.1f} ms, against {ours_ms}"
    sags = f"{claim.sag_pu:.4f} pu, against {sag_pu:.4f}"
    kinds = {
        "wrong pass": (failed and claim.verdict == "pass", checks),
        "missed check": (
            claim.verdict != "pass" and (failed if whole else failed & {"trip"}) - theirs,
            checks,
        ),
        # The true edge lies within the step after the last safe one.
        "longer budget": (
            not theirs_ms <= max(ours_ms + STEP_MS, 0) if solved else theirs_ms >= 0,
            budgets,
        ),
        "shallower sag": (solved and not claim.sag_pu <= sag_pu + SAG_TOLERANCE_PU, sags),
        "false alarm": (not failed and claim.verdict != "pass" and claim.failed != {"service"}, checks),
        "extra check": (failed and (theirs if whole else theirs & {"trip"}) - failed, checks),
        "shorter budget": (theirs_ms < ours_ms - STEP_MS, budgets),
        "deeper sag": (whole and claim.sag_pu < sag_pu - SAG_TOLERANCE_PU, sags),
    }
    return {kind: figures for kind, (found, figures) in kinds.items() if found}
