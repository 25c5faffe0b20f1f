"""Hold what the product says of an island against its own reruns, its like copies, and the plain integration."""

import itertools
import math
from random import Random

import hil_rig
from tests.opponent.dynamic import product, settled
from tests.opponent.dynamic.integration import Playback

# The kinds of disagreement in which the product promises too much, or cannot be right both times.
UNSAFE = (
    "wrong pass",
    "missed trip",
    "later trip",
    "refuted budget",
    "refuted infinite budget",
    "refuted clearing budget",
    "unlike copy",
    "other figures",
    "half on",
    "other power",
)
CAUTIOUS = ("short budget", "short clearing budget", "false alarm", "earlier trip")
PHYSICAL = {"trip", "frequency", "voltage", "capacity", "solve", "limits"}
# How far the nadir, the peak and the sag may differ, and the time of a trip.
EXTREMES_TOLERANCE, TRIP_TOLERANCE_S = (0.05, 0.05, 0.005), 0.02
# An infinite budget is tried at delays drawn from this range, evenly in their logarithm.
_ANY_DELAY_MS = 30, 60_000


class Examination:
    """Of one island. `found` has each kind of disagreement, with the figures of its first case.

    `delays` is the number of reruns at drawn delays below the budget. Raises hil_rig.InputError if it is refused.
    """

    def __init__(self, site, seed, delays=1, run=product.run):
        self.site, self.found, self.reruns, self.integrations = site, {}, 0, 0
        self._seed, self._delays, self._run = seed, delays, run
        self.claim = run(site, budgets=True)

    def complete(self):
        self.check_integration(self.site, self.claim)
        self.found.update(settled.disagreements(self.site, self.claim))
        self.check_budget()
        self.check_clearing_budget()
        self.check_copy()
        return self.found

    def _note(self, kind, figures):
        self.found.setdefault(kind, figures)

    def _rerun(self, site):
        claim = self._run(site)
        self.reruns += 1
        self.check_integration(site, claim)
        return claim

    def check_integration(self, site, claim):
        """A disagreement counts only if no setting within the numerical margin takes it away."""
        if not site.integrable:
            return
        self.integrations += 1
        # What follows a trip was decided for another island.
        site = site.with_settings(event=[event for event in site.events if event["time_s"] < claim.trip_s])
        orders = [order for order in claim.orders if order.time_s < claim.trip_s - 1e-6]
        found = _against(claim, Playback(site, orders).run())
        for leeways in itertools.product((1, -1), (0, 1, -1) if "ufls" in site.settings else (0,)):
            if found:
                again = _against(claim, Playback(site, orders, *leeways).run())
                found = {kind: figures for kind, figures in found.items() if kind in again}
        for kind, figures in found.items():
            chain = (site.settings.get(name, 0) for name in ("detect_ms", "assume_latency_ms", "breaker_ms"))
            self._note(
                kind,
                "with {:.2f} ms to detect, {:.2f} to answer and {:.2f} to open, {}".format(*chain, figures),
            )

    def check_budget(self):
        budget_ms, settings = self.claim.budget_ms(), self.site.settings
        if math.isnan(budget_ms):
            return
        said = f"{budget_ms:.2f} ms"

        def rerun(delay_ms):
            return self._rerun(self.site.with_settings(assume_latency_ms=delay_ms))

        if budget_ms >= 0:
            kind = "refuted infinite budget" if budget_ms == math.inf else "refuted budget"
            if settings["assume_latency_ms"] <= _just_under(budget_ms) and not self.claim.safe:
                self._note(kind, f"{said}, but the run itself fails {sorted(self.claim.failed)}")
            for delay_ms in self._delays_under(budget_ms):
                if not (claim := rerun(delay_ms)).safe:
                    self._note(kind, f"{said}, but {delay_ms:.2f} ms fails {sorted(claim.failed)}")
                    break
        if (
            budget_ms < math.inf
            and not self.claim.lower_bound
            and all(rerun(delay_ms).safe for delay_ms in _just_over(budget_ms))
        ):
            self._note("short budget", f"{said}, but {_just_over(budget_ms)[0]:.2f} ms is safe")

    def check_clearing_budget(self):
        """By reruns in which the detection and the breakers take other shares of it.

        Without tables it is the latency budget and the rest of the chain, so a rerun now and then will do.
        An armed table's chain has no round trip, and a search of its own.
        """
        random, settings = Random(f"{self._seed} clearing"), self.site.settings
        clearing_ms, round_trip_ms = self.claim.budget_ms("clearing_budget_ms"), settings["assume_latency_ms"]
        said, share = f"{clearing_ms:.2f} ms", random.random()
        # Breakers with their own times keep them, and the chain ends with the quickest.
        own_times = any(row.get("breaker_ms") for row in self.site.customers)
        quickest_ms = min(self.site.breaker_times_ms)
        least_ms = quickest_ms if own_times else 0

        def rerun(total_ms, round_trip_ms):
            if own_times:
                chain_ms = max(total_ms - quickest_ms, 0), round_trip_ms, settings["breaker_ms"]
            else:
                chain_ms = share * total_ms, round_trip_ms, (1 - share) * total_ms
            return self._rerun(self.site.with_chain(*chain_ms))

        if not settings.get("pre_arm"):
            fixed_ms = settings.get("detect_ms", 0) + quickest_ms
            sum_ms = self.claim.budget_ms() + fixed_ms
            if sum_ms >= fixed_ms and not math.isclose(clearing_ms, sum_ms, abs_tol=0.01):
                self._note("refuted clearing budget", f"{said}, but its chain adds up to {sum_ms:.2f} ms")
            elif (
                least_ms < clearing_ms < math.inf
                and random.random() < 0.3
                and not rerun(_just_under(clearing_ms), 0).safe
            ):
                self._note("refuted clearing budget", f"{said}, but {share:.0%} of it for detection fails")
            return
        edge_ms = _just_under(clearing_ms) if clearing_ms < math.inf else _ANY_DELAY_MS[1]
        for total_ms in (edge_ms, edge_ms * random.random() ** 2) if clearing_ms > least_ms else ():
            claim = rerun(total_ms, round_trip_ms)
            if not claim.safe and any(
                order.stays is None for order in claim.orders if order.time_s < claim.trip_s
            ):
                # An event that had no table waited for the round trip too, which must then fit the budget.
                if total_ms < round_trip_ms + least_ms:
                    continue
                claim = rerun(total_ms := total_ms - round_trip_ms, round_trip_ms)
            if not claim.safe:
                self._note(
                    "refuted clearing budget", f"{said}, but {total_ms:.2f} ms fails {sorted(claim.failed)}"
                )
        if least_ms <= clearing_ms < math.inf and not self.claim.lower_bound:
            totals_ms = _just_over(clearing_ms)
            if all(rerun(total_ms, round_trip_ms).safe for total_ms in totals_ms):
                self._note("short clearing budget", f"{said}, but {totals_ms[0]:.2f} ms is safe")

    def _delays_under(self, budget_ms):
        """Its edge, drawn delays, and one with which a decision lands close to a later event."""
        random, edge_ms = Random(f"{self._seed} delays"), _just_under(budget_ms)
        if budget_ms < math.inf:
            delays_ms, count, low_ms, high_ms = [edge_ms], self._delays, edge_ms / 30, edge_ms
        else:
            delays_ms, count, (low_ms, high_ms) = [], self._delays + 2, _ANY_DELAY_MS
        if high_ms > 0:
            delays_ms += [
                low_ms * (high_ms / low_ms) ** ((n + random.random()) / count) for n in range(count)
            ]
        times_ms = [1000 * event["time_s"] for event in self.site.events]
        close_ms = [b - a + random.uniform(-300, 100) for a, b in itertools.combinations(times_ms, 2)]
        if close_ms := [delay_ms for delay_ms in close_ms if 0 < delay_ms < edge_ms]:
            delays_ms.append(random.choice(close_ms))
        return delays_ms

    def check_copy(self):
        """One of the changes that can change nothing. Now and then the copy's budget is found too."""
        random, site, claim = Random(f"{self._seed} copy"), self.site, self.claim
        factor, later_s = round(random.uniform(0.4, 12), 2), round(random.uniform(0.1, 5000), 4)
        name, share = random.choice(site.units)["name"], round(random.uniform(0.2, 0.8), 2)
        copies = {f"scaled by {factor}": site.scaled(factor)}
        if site.settings["start_on"] and not site.shape:
            copies[f"{later_s} s later"] = site.shifted(later_s)
        if not site.settings.get("pre_arm"):  # Tables are for the loss of one unit.
            copies[f"with {name} split at {share}"] = site.split(name, share)
        change, budgets = random.choice(list(copies)), random.random() < 0.1
        self.copy = copies[change]
        try:
            other = self._run(self.copy, budgets=budgets)
        except hil_rig.InputError as error:
            return self._note("unlike copy", f"{change}, it is refused: {error}")
        trip_s = other.trip_s - (self.copy.events[0]["time_s"] - site.events[0]["time_s"])
        if not math.isclose(claim.trip_s, trip_s, abs_tol=TRIP_TOLERANCE_S, rel_tol=0.002):
            self._note("unlike copy", f"{change}, it trips at {trip_s:.3f} s, against {claim.trip_s:.3f}")
        elif claim.verdict != other.verdict or (claim.safe and claim.failed != other.failed):
            self._note("unlike copy", f"{change}, it is {_outcome(other)}, against {_outcome(claim)}")
        elif claim.safe and not _close(claim.extremes, other.extremes):
            self._note("unlike copy", f"{change}, {_shown(other.extremes)}, against {_shown(claim.extremes)}")
        ours_ms, its_ms = (max(each.budget_ms(), -1) for each in (claim, other))
        if budgets and not (math.isclose(ours_ms, its_ms, rel_tol=0.01, abs_tol=1) or math.isnan(ours_ms)):
            self._note("unlike copy", f"{change}, its budget is {its_ms:.2f} ms, against {ours_ms:.2f}")


def _just_under(budget_ms):
    """A budget is found to 0.2% or 0.25 ms."""
    return max(min(0.998 * budget_ms, budget_ms - 0.25), 0.0)


def _just_over(budget_ms):
    """The delays that trip can be a narrow range, so there are several."""
    if budget_ms < 0:
        return [0.0]
    return [1.01 * budget_ms + 1, 1.002 * budget_ms + 0.25, 1.0005 * budget_ms + 0.05]


def _against(claim, plain):
    """Each kind of disagreement between a run and its plain integration, with its figures."""
    theirs, found = claim.failed & PHYSICAL, {}
    checks = f"it is {_outcome(claim)}, and the integration fails {sorted(plain.failed)}"
    if claim.verdict == "pass" and plain.failed:
        found["wrong pass"] = checks
    elif claim.safe and plain.failed & {"trip", "limits"}:
        found["missed trip"] = checks
    elif (theirs and not plain.failed) or (not claim.safe and not plain.failed & {"trip", "limits"}):
        found["false alarm"] = checks
    elif "trip" in theirs & plain.failed and abs(claim.trip_s - plain.trip_s) > TRIP_TOLERANCE_S:
        kind = "later trip" if claim.trip_s > plain.trip_s else "earlier trip"
        found[kind] = f"it trips at {claim.trip_s:.3f} s, and the integration at {plain.trip_s:.3f}"
    elif claim.safe and not _close(claim.extremes, ours := (plain.nadir_hz, plain.peak_hz, plain.sag_pu)):
        found["other figures"] = f"{_shown(claim.extremes)}, and the integration has {_shown(ours)}"
    return found


def _close(extremes, others):
    return all(abs(a - b) <= most for a, b, most in zip(extremes, others, EXTREMES_TOLERANCE, strict=True))


def _shown(extremes):
    return "{:.3f} to {:.3f} Hz and {:.4f} pu".format(*extremes)


def _outcome(claim):
    return f"{claim.verdict} {sorted(claim.failed or claim.summary['inconclusive'])}"
