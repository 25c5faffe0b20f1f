"""From what failed, what could not be checked and what was never asked, to one verdict."""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

Verdict = Literal["pass", "fail", "inconclusive", "incomplete"]
EXIT_STATUS: dict[Verdict, int] = {"pass": 0, "fail": 1, "incomplete": 3, "inconclusive": 4}
WORST_FIRST: tuple[Verdict, ...] = ("incomplete", "fail", "inconclusive", "pass")


class Weighed(NamedTuple):
    """A verdict, and the reason for each check that is open. A check that failed is in neither list."""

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
    """The verdict. `inconclusive` are the checks that could not be made, and `untested` those never asked."""
    open_checks, unasked = {}, {}
    for check, reason in {**untested, **inconclusive}.items():
        if check in failed:
            continue
        if check in inconclusive and check in waive:
            unasked[check] = f"waived: {reason}"
        elif check in inconclusive:
            open_checks[check] = reason
        elif check in require:
            open_checks[check] = f"required, but {reason}"
        else:
            unasked[check] = reason
    return Weighed("fail" if failed else "inconclusive" if open_checks else "pass", open_checks, unasked)


def worst_of(verdicts: Collection[Verdict]) -> Verdict:
    """The verdict of many runs, weighed as one run's checks are."""
    return min(verdicts, key=WORST_FIRST.index, default="incomplete")


def verdict_line(verdict: Verdict, inconclusive: Collection[str], untested: Collection[str]) -> str:
    """As in "PASS (untested: frequency, rating)"."""
    lists = [
        f"{word}: {', '.join(checks)}"
        for word, checks in (("not shown", inconclusive), ("untested", untested))
        if checks
    ]
    return verdict.upper() + (f" ({'; '.join(lists)})" if lists else "")
