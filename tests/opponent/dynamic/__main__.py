"""python -m tests.opponent.dynamic FIRST COUNT: examine the product on the islands drawn from those seeds."""

import argparse
import math
import sys
import time
from collections import Counter
from pathlib import Path

import hil_rig
from tests.opponent.dynamic.comparison import CAUTIOUS, UNSAFE, Examination
from tests.opponent.dynamic.drawing import draw

VERDICTS = "pass", "fail", "inconclusive", "refused", "crashed"


def examine(seed, options, counts, work):
    """Returns the lines to print."""
    try:
        examination = Examination(draw(seed), seed, options.delays)
    except hil_rig.InputError as error:
        counts["refused"] += 1
        return [f"refused: {error}"]
    claim, found = examination.claim, examination.complete()
    counts.update([claim.verdict, *found])
    work.update(
        [_kind_of(claim.budget_ms())], reruns=examination.reruns, integrations=examination.integrations
    )
    work["lower bounds"] += claim.lower_bound
    lines = [f"{kind}: {figures}" for kind, figures in found.items()]
    if claim.verdict == "inconclusive":
        lines.append(f"inconclusive: {claim.summary['inconclusive']}")
    if options.verbose:
        lines.append(f"{claim.verdict} {sorted(claim.failed)}, with a budget of {claim.budget_ms():.1f} ms")
    return lines


def _kind_of(budget_ms):
    if math.isnan(budget_ms):
        return "without a budget"
    return (
        "negative budgets"
        if budget_ms < 0
        else "finite budgets"
        if budget_ms < math.inf
        else "infinite budgets"
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.opponent.dynamic", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=1)
    parser.add_argument("--delays", type=int, default=1, help="reruns at drawn delays below each budget")
    parser.add_argument("--write", type=Path, metavar="DIR", help="only write each scenario, to DIR/SEED")
    parser.add_argument("--verbose", action="store_true", help="a line for every island")
    options = parser.parse_args(arguments)
    seeds = range(options.first, options.first + options.count)
    if options.write:
        for seed in seeds:
            print(draw(seed).write(options.write / str(seed)))
        return 0

    counts, work = Counter(dict.fromkeys((*VERDICTS, *UNSAFE, *CAUTIOUS), 0)), Counter()
    for seed in seeds:
        try:
            lines = examine(seed, options, counts, work)
        except Exception as error:  # One crash must not cost the other islands.
            counts["crashed"] += 1
            lines = [f"crashed: {error!r}"]
        for line in lines:
            print(f"seed {seed}, {line}", flush=True)
    print(", ".join(f"{kind} {count}" for kind, count in counts.items()))
    print(
        ", ".join(f"{count} {kind}" for kind, count in sorted(work.items()))
        + f", {time.process_time():.0f} s of CPU"
    )
    return int(any(counts[kind] for kind in (*UNSAFE, "crashed")))


if __name__ == "__main__":
    sys.exit(main())
