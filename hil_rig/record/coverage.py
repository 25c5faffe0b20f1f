"""What a run did not show: the checks that could not be made, and those that it never put to the test."""

from collections.abc import Mapping

from hil_rig.record.schema import CHECKS, Header

# Why a check was never made, where the plant does not say. A pass cannot go without those of the first kind.
_NEEDED = {
    "voltage": "the plant sent no settled voltage",
    "trip": "the plant sent no generator's voltage over time",
}
_OPTIONAL = {
    "capacity": "the plant sent no source power",
    "rating": "no rating is known",
    "solve": "another simulator solves the network",
    "service": "the record is from before this check",
    "frequency": "the plant has no frequency",
}
NO_LOSS = (
    "no generation was lost with load on, so nothing sagged; start_on has everyone on before the first event"
)


def gaps(
    header: Header, made: Mapping[str, int], iterations: int, *, stressed: bool, served: bool, solved: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """The inconclusive checks and the untested ones. `made` counts the iterations in which each was made."""
    inconclusive, untested = dict(header.inconclusive), dict(header.untested)
    for check in CHECKS:
        if check in untested or made[check] == iterations > 0:
            continue
        if not iterations:
            untested[check] = "there was no iteration"
        elif not solved and check not in ("service", "frequency"):
            untested[check] = "a power flow had no solution"
        elif made[check]:
            # A state that is over before it has settled has no settled figure. The timers never stop.
            lacking = inconclusive if check == "trip" else untested
            lacking.setdefault(
                check, f"not checked in {iterations - made[check]:,} of {iterations:,} iterations"
            )
        elif check in _NEEDED:
            inconclusive.setdefault(check, _NEEDED[check])
        else:
            untested[check] = _OPTIONAL[check]
    if not stressed:
        untested.setdefault("trip", NO_LOSS)
    if not served:
        untested.setdefault("service", "nobody was served, and nobody would have fitted")
    return dict(sorted(inconclusive.items())), dict(sorted(untested.items()))
