"""Reruns of the quasi-static island, whose controller sees the same at any delay. So its recorded answers serve."""

import functools
import math
from bisect import bisect_left, bisect_right
from typing import Any

from hil_rig.drivers.budget.rerun import Rerun, RerunFailure, RerunResult, Steps
from hil_rig.judge.answer import Shed
from hil_rig.record.reader import Record
from hil_rig.sim.island import Unsolved
from hil_rig.sim.island_plant import IslandPlant

# A longer delay can trip less, where it shifts a decision past a loss. So several are tried before closing in,
# fewer in a long run.
_TRIALS_IN_ALL, _FEWEST_TRIALS, _MOST_TRIALS = 6000, 2, 24
_DRIFT_NS = 600 * 10**9


class RecordedRerun(Rerun):
    """The decisions before a group of steps are as late as its own."""

    def __init__(self, plant: IslandPlant, steps: Steps) -> None:
        super().__init__(plant, steps)
        self.start = plant.at_start
        self._tables = RecordedTables(steps.record) if steps.pre_armed else None
        self._trials = min(max(_TRIALS_IN_ALL // max(len(steps), 1), _FEWEST_TRIALS), _MOST_TRIALS)

    def save(self) -> Any:
        return self.simulator.save()

    def lags_ns(self, group: range, whole: bool) -> list[int]:
        """Past each clearing time; those that line an earlier decision up with the event; one that outlasts all."""
        if whole:
            return []
        times_ns, horizon_ns, last = self.steps.times_ns, self.simulator.horizon_ns, group[-1]
        back = (
            {round(last ** (trial / (self._trials - 1))) for trial in range(self._trials)} if last else set()
        )
        lags_ns = {times_ns[last] - times_ns[last - steps] for steps in back}
        lags_ns |= {horizon_ns + 1, times_ns[last] - times_ns[0] + 3 * horizon_ns}
        if self.plant.site.model.der or self.plant.site.model.has_controls:  # It can change with no event.
            lags_ns.add(_DRIFT_NS)
        if self._trials > _FEWEST_TRIALS:
            lags_ns |= {element.clearing_ns + 1 for element in self.simulator.island.rules.elements}
        return sorted(lags_ns)

    def play(
        self, saved: Any, group: range, lag_ns: int, until_failure: bool = True, traced: int | None = None
    ) -> RerunResult:
        steps, times_ns, breakers, tables = (
            self.steps,
            self.steps.times_ns,
            self.simulator.breakers,
            self._tables,
        )
        self.simulator.restore(saved)
        start_ns, failure = times_ns[group[0]], None
        told = min(bisect_right(times_ns, start_ns - lag_ns), group[0])
        while told and times_ns[told - 1] + steps.switch_ns[told - 1] + lag_ns > start_ns:
            told -= 1
        breakers.restart(steps.served(told - 1))
        round_trip_ns, table_ns, _ = self.delays_ns(lag_ns, armed=True)
        for step in range(group[0], len(steps)):
            if step > group[-1] and (not until_failure or self.is_over(group, step)):
                break
            event = steps.event(step)
            while told <= step and (
                tables or event.until_ns is None or times_ns[told] + lag_ns < event.until_ns
            ):
                shed = tables.at(steps.iterations[told], round_trip_ns) if tables else None
                if shed:
                    breakers.shed(
                        times_ns[told] + table_ns + (0 if self.clearing else shed.delay_ns), shed.stays
                    )
                decision_ns = self.delays_ns(lag_ns, shed is not None)[2]
                breakers.add(times_ns[told] + steps.switch_ns[told] + decision_ns, steps.served(told))
                told += 1
            try:
                self.plant.play(event, self.has_failed if until_failure else bool)
                failure = self.failure(step)
            except Unsolved:
                failure = RerunFailure(step, event.time_ns, "no solution")
            if failure and until_failure:
                break
        return RerunResult(failure)


class RecordedTables:
    """Which of a run's tables would have been armed, had every round trip taken some other time.

    Tables are asked for when a decision comes, so they take two round trips, and the time to make them.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        sent = record.query(
            "SELECT after, 1e9 * time_s + 1e6 * (switch_ms + build_ms) "
            "FROM shed_tables LEFT JOIN iterations ON iteration = after ORDER BY after"
        )
        self._sent = [(after, -math.inf if made_ns is None else made_ns) for after, made_ns in sent]
        due = "SELECT iteration, time_s, capacity_kva, capacity_kw, table_ms FROM iterations WHERE table_due"
        self._due = {iteration: figures for iteration, *figures in record.query(due)}
        self._tables = functools.lru_cache(max(2, 2**21 // (record.customer_count + 1000)))(
            record.shed_tables
        )

    def at(self, iteration: int, round_trip_ns: int) -> Shed | None:
        if iteration not in self._due:
            return None
        time_s, capacity_kva, capacity_kw, table_ms = self._due[iteration]
        earlier = bisect_left(self._sent, (iteration,))
        asked_by_ns = time_s * 1e9 - 2 * round_trip_ns
        if not (count := bisect_right(self._sent, asked_by_ns, hi=earlier, key=lambda each: each[1])):
            return None
        tables = self._tables(self._sent[count - 1][0])
        stays = tables.pick(capacity_kva, math.inf if capacity_kw is None else capacity_kw)
        return Shed(stays, round((table_ms or 0.0) * 1e6))
