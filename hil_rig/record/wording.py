"""A summary in words, the same for the terminal, the report and JUnit."""

import math

from msgspec import Struct

from dss_models.errors import listed
from hil_rig.record.schema import CHECKS, OWN_SIMULATOR
from hil_rig.record.summary import Summary

# Never "no delay": with armed tables or relays, slower breakers or a later detection still can.
NO_BUDGET_NEEDED = "no round trip can cause a trip"
TOO_SLOW = "even an instant controller is too slow"
_LISTED_FIGURES = 40


class CheckSummary(Struct, frozen=True):
    """One check over the whole run."""

    check: str
    # "pass", "fail", "inconclusive", "untested", "not checked", "pass where checked", or "no failure so far".
    verdict: str
    # "3 of 200 failed", "2 of 200 not checked", or "".
    count: str
    # The worst figure against its limit.
    detail: str

    @property
    def worst(self) -> str:
        return "; ".join(filter(None, [self.count, self.detail]))


def check_results(summary: Summary) -> list[CheckSummary]:
    result = []
    for check in CHECKS:
        failed, unchecked = summary.failed[check], summary.not_checked[check]
        doubt, unasked = summary.inconclusive.get(check), summary.untested.get(check)
        if failed is None:
            verdict = (
                "inconclusive"
                if doubt
                else "untested"
                if check == "data" and summary.assumed
                else "not checked"
            )
            result.append(CheckSummary(check, verdict, "", doubt or unasked or ""))
            continue
        counts = [
            (failed, "failed"),
            (unchecked, "not checked" if failed or doubt or unasked else "not settled"),
        ]
        count = ", ".join(f"{number:,} of {summary.iterations:,} {word}" for number, word in counts if number)
        verdict, detail = "pass", _detail(check, summary)
        if failed:
            verdict = "fail"
        elif summary.verdict == "incomplete":
            verdict = "no failure so far"
        elif doubt:
            verdict, detail = "inconclusive", doubt
        elif unchecked and unasked:
            verdict = "pass where checked"
        elif unasked:
            verdict, detail = "untested", unasked
        result.append(CheckSummary(check, verdict, count, detail))
    return result


def causes(summary: Summary) -> list[str]:
    """Why the run is no pass."""
    failed = [f"{check}, first in {cause}" for check, cause in summary.first_failure.items()]
    return failed + [f"{check}, inconclusive: {reason}" for check, reason in summary.inconclusive.items()]


def at_least(summary: Summary) -> str:
    """What goes before a budget, or a margin to it."""
    return "at least " if summary.budget_is_lower_bound else ""


def no_budget(summary: Summary) -> str:
    """What a budget of minus infinity means."""
    if summary.budget_element in summary.limits:
        return f"{TOO_SLOW} for {summary.budget_element}"
    return "it trips even with an instant controller"


def assumptions(summary: Summary) -> list[str]:
    """The figures that were guessed, and what the guesses are worth."""
    if not summary.assumed:
        return []
    lines = [f"Assumed, since none was given: {listed(summary.assumed, _LISTED_FIGURES)}."]
    if (cautious_ms := summary.cautious_budget_ms) is not None:
        outcome = f"the latency budget is {at_least(summary)}{cautious_ms:,.1f} ms"
        if not 0 <= cautious_ms < math.inf:
            outcome = TOO_SLOW if cautious_ms < 0 else NO_BUDGET_NEEDED
        lines.append(f"With all of these at their cautious ends, {outcome}.")
    if summary.matters_most:
        lines.append(f"Ask the maker for {summary.matters_most}: it matters most.")
    return lines


def chain_of_times(summary: Summary) -> list[str]:
    """The time from an event until the contacts part: what it took, and what it may take."""
    if summary.failed["trip"] is None or "trip" in summary.untested:
        return []
    chains: dict[str, dict[str, float | None]] = {}
    if summary.reaction_ms:
        if (reaction_ms := summary.reaction_ms["max"]) is not None:
            chains["Slowest chain"] = {"reaction": reaction_ms}
    elif not summary.unanswered:
        chains["Slowest chain"] = {
            "round trip": summary.round_trip_ms["max"],
            "switching": summary.switch_ms["max"],
        }
    if summary.table_ms["max"] is not None:
        chains["With an armed table"] = {"table": summary.table_ms["max"]}
    lines = []
    for title, middle in chains.items():
        links = {"detection": summary.detect_ms, **middle, "breaker": summary.breaker_ms}
        terms = " + ".join(f"{name} {round(time_ms or 0.0, 1):,g}" for name, time_ms in links.items())
        lines.append(f"{title}: {terms} = {sum(filter(None, links.values())):,.1f} ms.")
    if (clearing_ms := summary.clearing_budget_ms) is not None and math.isfinite(clearing_ms):
        lines.append(
            f"Clearing budget, from the event until the contacts part: {at_least(summary)}{clearing_ms:,.1f} ms."
        )
    if summary.slowest_breaker_ms > summary.breaker_ms:
        lines.append(
            f"These times end with the quickest breaker. The slowest takes {summary.slowest_breaker_ms:g} ms."
        )
    if not (summary.detect_ms or summary.reaction_ms):
        lines.append("Detection is taken to be instant: set detect_ms to the time that yours takes.")
    return lines


def watching(summary: Summary) -> list[str]:
    """What a controller that watches did, beside its times."""
    if not summary.reaction_ms:
        return []
    lines = (
        [] if summary.reaction_ms["max"] is not None else ["No order opened a breaker in answer to an event."]
    )
    if summary.excess_shed_kw:
        lines.append(f"It shed up to {summary.excess_shed_kw:,.1f} kW more than the optimum needed.")
    elif not lines:
        lines.append("It shed no more than the optimum needed.")
    return lines


def _steps_for_a_watcher(summary: Summary) -> list[str]:
    assert summary.reaction_ms is not None
    failed, budget_ms = summary.failed, summary.budget_ms
    if summary.reaction_ms["max"] is None and (failed["trip"] or failed["capacity"] or failed["service"]):
        return [
            "Check that the controller reads the points that show the loss, and writes 0 to a breaker's command."
        ]
    if (failed["trip"] or failed["limits"]) and budget_ms is not None and 0 < budget_ms < math.inf:
        return [f"Bring the reaction under {round(budget_ms, 1):,g} ms, or shorten breaker_ms."]
    return ["See in the report what the controller ordered, and when."]


def next_steps(summary: Summary) -> list[str]:
    """What to try, for each kind of failure."""
    failed, steps = summary.failed, []
    if summary.reaction_ms and summary.verdict == "fail":
        return _steps_for_a_watcher(summary)
    if summary.unanswered:  # An island that was left overloaded fails every other check too.
        return ["Some events got no valid reply, and the fallback applied. Mend the cause of that first."]
    # Only on a feeder of ours can gra-pf have a copy of the network.
    blind = summary.controller not in ("gra-pf", "opf") and summary.plant_kind in OWN_SIMULATOR
    if failed["deadline"]:
        if (summary.deadline_margin_ms or 0.0) < 0:
            steps.append(
                "Decisions were late: see in the report where the time went, and close other programs."
            )
        else:
            steps.append("Switches did not follow their coils: check those that are named.")
    if failed["capacity"] and not failed["deadline"]:
        steps.append(_mend_capacity(summary, blind))
    if (failed["voltage"] and summary.voltage_pu["min"]) or failed["rating"]:  # No choice mends a blackout.
        steps.append(
            "Try --algorithm gra-pf, which keeps to the voltage band and the ratings."
            if blind
            else "Check whether any set of customers can keep this feeder within its limits."
        )
    if failed["trip"] and summary.budget_ms is None:
        steps.append(
            "Shorten the round trip or the breakers' time, and see in the report how long the sag lasted."
        )
    elif failed["trip"]:
        steps.append(_quicker(summary.budget_ms, "the trip"))
    if failed["limits"] and not failed["trip"]:
        steps.append(f"The site's own [limits] were broken. {_quicker(summary.budget_ms, 'that')}")
    if failed["service"] and not failed["capacity"]:
        steps.append("The wrong loads were shed, or too many: see in the report who was off.")
    if failed["solve"]:
        steps.append(
            "The power flow had no solution: check the customers' sizes and units against the feeder."
        )
    if summary.verdict == "inconclusive":
        if "data" in summary.inconclusive and summary.assumed:
            first = f", {summary.matters_most} first" if summary.matters_most else ""
            steps.append(f"Give the assumed figures in [[source]]{first}.")
        steps += [
            f"Mend that, or go without the check knowingly: --waive {check}" for check in summary.waivable[:1]
        ]
    return steps


def _quicker(budget_ms: float | None, harm: str) -> str:
    if budget_ms is None:
        return "Shorten the round trip or the breakers' time."
    if 0 < budget_ms < math.inf:
        return f"Bring the round trip under {round(budget_ms, 1):,g} ms, or shorten breaker_ms."
    return (
        f"A quicker controller would not prevent {harm}: shorten breaker_ms, "
        "and see whether the settled state fits the source."
    )


def _mend_capacity(summary: Summary, blind: bool) -> str:
    if summary.reverse_power:
        advice = "use --algorithm gra-pf, which keeps enough load on" if blind else "keep more load on"
        return f"Power flowed back into the source: {advice}, or turn the generation down."
    short_kva = math.ceil(-(summary.capacity_margin_kva or 0.0))
    if summary.unit and short_kva <= 0:
        advice = "raise headroom, or use --algorithm gra-pf" if blind else "raise headroom"
        return (
            f"{summary.unit} was past its own rating. Units share a change by their droop and voltage_droop, "
            f"and the lowest takes most: check those and each unit's kw. Or {advice}."
        )
    amount = f" by {short_kva:,} kVA or more" if short_kva > 0 else ""
    advice = f"raise --reserve{amount}, or use --algorithm gra-pf" if blind else "shed more"
    return f"The source was past its capacity: {advice}."


def _detail(check: str, summary: Summary) -> str:
    if check == "deadline" and summary.reaction_ms:
        if (reaction_ms := summary.reaction_ms["max"]) is None:
            return "no order opened a breaker"
        return f"slowest reaction {reaction_ms:,.1f} ms of {summary.deadline_ms:g} allowed"
    if check == "deadline":
        slowest_ms = summary.deadline_ms - (summary.deadline_margin_ms or 0.0)
        detail = f"slowest {slowest_ms:,.3f} ms of {summary.deadline_ms:g} allowed"
        if summary.unanswered:
            return f"{summary.unanswered:,} with no valid reply, {detail}"
        stuck = summary.misses and slowest_ms <= summary.deadline_ms
        return f"switches did not follow, {detail}" if stuck else detail
    if check == "capacity":
        margin_kva = round(summary.capacity_margin_kva or 0.0, 2)
        if summary.failed[check] and margin_kva >= 0:  # It was the kW, one unit, or a surplus.
            return summary.first_failure[check].partition(": ")[2]
        if summary.unit and margin_kva >= 0:
            return f"{summary.unit} at {summary.unit_loading_pct:.1f}% of its rating"
        return f"{abs(margin_kva):,.2f} kVA {'to spare at the least' if margin_kva >= 0 else 'over at the worst'}"
    if check == "voltage":
        low, high = summary.voltage_pu["min"], summary.voltage_pu["max"]
        return f"{low:.4f} to {high:.4f} pu, in a band of {summary.band_pu[0]:g} to {summary.band_pu[1]:g}"
    if check == "rating":
        return f"{summary.branch} at {summary.loading_pct:.1f}%"
    if check == "trip":
        return _ride_through(summary)
    if check == "service":
        return f"{summary.mean_served:,.0f} of {summary.customers:,} {summary.switched}s served, on average"
    if check == "limits":
        broken = summary.first_failure.get(check, "").partition(": ")[2]
        return broken or "within " + ", ".join(f"{name} {limit:g}" for name, limit in summary.limits.items())
    if check == "data":
        if not summary.assumed:
            return "no figure of a unit was assumed"
        return "the same verdict with the assumed figures at their cautious ends"
    if check == "frequency":
        low, high = summary.frequency_hz["min"], summary.frequency_hz["max"]
        settled = f"settled {'outside' if summary.failed[check] else 'inside'} continuous operation"
        return settled if low is None else f"{settled}, after {low:.2f} to {high:.2f} Hz on the way"
    return "some power flows had no solution" if summary.failed["solve"] else "every power flow converged"


def _ride_through(summary: Summary) -> str:
    parts = [f"{' and '.join(summary.trip_elements)} tripped"] if summary.trip_elements else []
    nadir_hz = summary.frequency_hz["min"]
    if summary.sag_pu is not None:
        parts.append(
            f"generators down to {summary.sag_pu:.3f} pu" + (f" and {nadir_hz:.2f} Hz" if nadir_hz else "")
        )
    budget_ms, margin_ms = summary.budget_ms, summary.margin_ms
    if budget_ms == math.inf:
        parts.append("no slower reaction can cause a trip" if summary.reaction_ms else NO_BUDGET_NEEDED)
    elif budget_ms == -math.inf:
        parts.append(no_budget(summary))
    elif budget_ms is not None:
        parts.append(f"tightest budget {at_least(summary)}{budget_ms:,.1f} ms")
        # With no valid reply, a quick round trip is no margin.
        if not (summary.trip_elements and (margin_ms or 0.0) >= 0):
            parts.append(f"margin {at_least(summary)}{margin_ms:,.1f} ms")
    return ", ".join(parts)
