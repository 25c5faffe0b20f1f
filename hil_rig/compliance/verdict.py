"""From what failed, what could not be checked and what was never asked, to one verdict."""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

Verdict = Literal["pass", "fail", "inconclusive", "incomplete"]
EXIT_STATUS: dict[Verdict, int] = {"pass": 0, "fail": 1, "incomplete": 3, "inconclusive": 4}
WORST_FIRST: tuple[Verdict, ...] = ("incomplete", "fail", "inconclusive", "pass")


class Weighed(NamedTuple):
    """Each check is in at most one of the two, with its reason, and a check that failed is in neither."""

    verdict: Verdict
    inconclusive: dict[str, str]
    untested: dict[str, str]


def weigh(
    failed: Collection[str],
    inconclusive: Mapping[str, str],
    untested: Mapping[str, str],
    require: Collection[str] = (),
    waive: Collection[str] = (),
) -> Weighed:
    """`inconclusive` are the checks that could not be made, and `untested` those that were never asked."""
    doubted, unasked = {}, {}
    for check, reason in {**untested, **inconclusive}.items():
        if check in failed:
            continue
        if check in inconclusive and check in waive:
            unasked[check] = f"waived: {reason}"
        elif check in inconclusive:
            doubted[check] = reason
        elif check in require:
            doubted[check] = f"required, but {reason}"
        else:
            unasked[check] = reason
    return Weighed("fail" if failed else "inconclusive" if doubted else "pass", doubted, unasked)


def worst_of(verdicts: Collection[Verdict]) -> Verdict:
    """That of many runs, weighed as one run's checks are."""
    return min(verdicts, key=WORST_FIRST.index, default="incomplete")


def verdict_line(verdict: Verdict, inconclusive: Collection[str], untested: Collection[str]) -> str:
    """As in "PASS (untested: frequency, rating)"."""
    lists = [
        f"{word}: {', '.join(checks)}"
        for word, checks in (("not shown", inconclusive), ("untested", untested))
        if checks
    ]
    return verdict.upper() + (f" ({'; '.join(lists)})" if lists else "")
