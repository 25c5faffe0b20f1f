"""A sweep's cells: every combination of the varied settings, and the scenario of each."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from dss_models.diagnostics import Diagnostic
from hil_rig.errors import InputError
from hil_rig.scenario.settings import Scenario
from hil_rig.sweeps.contingencies import Contingencies, Loss, LossChoice, model_der, with_loss
from hil_rig.sweeps.schema import LOST, LOST_AT
from hil_rig.sweeps.search import TYPICAL_RUNS
from hil_rig.sweeps.setting import Setting, Value, changed
from hil_rig.sweeps.values import Span, Values, search_span

MOST_RUNS = 100_000


class SweepGrid:
    """The cells of a sweep. It refuses a name that is no setting, and more than `most_runs` runs."""

    def __init__(
        self, scenario: Scenario, vary: Iterable[tuple[str, Any]], find: tuple[str, str] | None = None,
        n_minus_1: bool = False, most_runs: int = MOST_RUNS,
    ) -> None:  # fmt: skip
        self.scenario = scenario
        given = [Values(Setting(name, scenario), values) for name, values in vary]
        self._settings = {values.setting.name: values.setting for values in given}
        self.find: tuple[Setting, Span] | None = None
        self.find_text = None
        if find:
            setting = Setting(find[0], scenario)
            self.find, self.find_text = (setting, search_span(setting, find[1])), (setting.name, find[1])
        _refuse_twice([values.setting for values in given] + ([self.find[0]] if self.find else []))
        if not (given or find or n_minus_1):
            raise InputError("there is nothing to sweep: give --vary, --find or --n-1")
        if n_minus_1 and not scenario.source:
            raise InputError(f"--n-1: {scenario.name} has no [[source]] tables, so it has no units to lose")

        counts = {values.setting.name: values.count for values in given}
        counts |= {"--find": TYPICAL_RUNS} if find else {}
        _refuse_absurd({LOST: len(scenario.source)} | counts if n_minus_1 else counts, most_runs)
        self._varied = {values.setting.name: values.listed() for values in given}
        self.axes: dict[str, list[Value]] = self._varied
        self._combinations = math.prod(map(len, self._varied.values()))
        # What `--n-1` leaves out; and for each of its cells, the combination of the varied settings and the loss.
        self.diagnostics: list[Diagnostic] = []
        self._losses: list[tuple[int, Loss, LossChoice]] = []
        self._refusals: dict[int, InputError] = {}
        if n_minus_1:
            self._list_losses()
            _refuse_absurd({LOST: -(-len(self._losses) // self._combinations)} | counts, most_runs)
            self.axes = {LOST: [*dict.fromkeys(loss.unit for _, loss, _ in self._losses)], **self._varied}
        # Whether a unit is lost at more than one time, so that its name alone does not tell the cells apart.
        self._timed = len({(each, loss.unit) for each, loss, _ in self._losses}) < len(self._losses)

    def __len__(self) -> int:
        return len(self._losses) or self._combinations

    def settings(self, index: int) -> dict[str, Value]:
        """A cell's loss, if any, and its value of each varied setting. The last changes fastest."""
        if not self._losses:
            return self._combination(index)
        combination, loss, _ = self._losses[index]
        time_s = int(loss.time_s) if loss.time_s % 1 == 0 else loss.time_s
        when = {LOST_AT: time_s} if self._timed else {}
        return {LOST: loss.unit, **when, **self._combination(combination)}

    def cell(self, index: int, searched: Value = None) -> Scenario:
        """With `--find`, at the value `searched`, or else the range's first. Raises InputError."""
        return with_loss(self.before_loss(index, searched), self.loss(index))

    def before_loss(self, index: int, searched: Value = None) -> Scenario:
        combination = self._losses[index][0] if self._losses else index
        if combination in self._refusals:
            raise self._refusals[combination]
        return self._changed(combination, searched)

    def loss(self, index: int) -> LossChoice | None:
        return self._losses[index][2] if self._losses else None

    def _combination(self, number: int) -> dict[str, Value]:
        values = {}
        for name, axis in reversed(self._varied.items()):
            number, along = divmod(number, len(axis))
            values[name] = axis[along]
        return dict(reversed(values.items()))

    def _changed(self, combination: int, searched: Value = None) -> Scenario:
        values = {self._settings[name]: value for name, value in self._combination(combination).items()}
        if self.find:
            setting, span = self.find
            values[setting] = span.value(span.first) if searched is None else searched
        return changed(self.scenario, values)

    def _list_losses(self) -> None:
        """Each combination has its own, since a varied feeder or event changes what there is to lose."""
        der: dict[object, dict[str, float]] = {}
        for combination in range(self._combinations):
            scenario, model = self.scenario, None
            try:
                scenario = self._changed(combination)
                model = scenario.feeder, scenario.customers, scenario.taken
                if model not in der:
                    der[model] = model_der(scenario)
            except InputError as error:  # Its cells are refused, since they would lack the model's DER.
                self._refusals[combination] = error
            listed = Contingencies(scenario, der.get(model, {}))
            self.diagnostics += [each for each in listed.diagnostics if each not in self.diagnostics]
            units = tuple(loss.unit for loss in listed.losses)
            for number, loss in enumerate(listed.losses):
                self._losses.append((combination, loss, LossChoice(der.get(model, {}), units, number)))
        self._losses.sort(key=lambda cell: cell[2].number)


def _refuse_twice(settings: Sequence[Setting]) -> None:
    for index, setting in enumerate(settings):
        if any(setting.overlaps(earlier) for earlier in settings[:index]):
            raise InputError(f"{setting.name}: it is swept twice; give all its values at once")


def _refuse_absurd(counts: dict[str, int], most_runs: int) -> None:
    if (runs := math.prod(counts.values())) > most_runs:
        factors = " x ".join(f"{count:,} of {name}" for name, count in counts.items())
        raise InputError(
            f"the sweep would take {runs:,} runs ({factors}), and the limit is {most_runs:,}: "
            "take fewer values, let --find close in on one setting, or raise --max-runs"
        )
