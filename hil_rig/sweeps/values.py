"""The values of `--vary` and the range of `--find`, as users write them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from hil_rig.errors import InputError
from hil_rig.sweeps.setting import NUMBER, Setting, Value

_PART = rf"\s*({NUMBER})\s*(%?)\s*"
_RANGE = re.compile(rf"{_PART}:{_PART}(?::{_PART})?")


@dataclass(frozen=True)
class Span:
    """A range of values, in decimals, so that 0.1 three times is 0.3 and what is shown is what ran."""

    first: Decimal
    last: Decimal
    step: Decimal | None
    percent: bool

    def value(self, number: Decimal) -> Value:
        if self.percent:
            return f"{number.normalize():f}%"
        return int(number) if number == number.to_integral_value() else float(number)

    @property
    def count(self) -> int:
        return int(abs(self.last - self.first) / abs(self.step or Decimal(1))) + 1

    def __iter__(self) -> Iterator[Value]:
        step = (self.step or Decimal(1)).copy_sign(self.last - self.first)
        return (self.value(self.first + index * step) for index in range(self.count))


class Values:
    """The values of one varied setting. They are counted before they are listed, since a range may be huge."""

    def __init__(self, setting: Setting, given: Any) -> None:
        self.setting = setting
        if isinstance(given, str):
            given = given.split(",")
        elif not isinstance(given, Iterable):
            given = [given]
        if isinstance(given, range) and given:
            given = [f"{given[0]}:{given[-1]}:{given.step}"]
        self._parts = [self._part(each) for each in given]
        self.count = sum(part.count if isinstance(part, Span) else 1 for part in self._parts)
        if not self.count:
            raise InputError(f"{setting.name}: no value is given")

    def listed(self) -> list[Value]:
        """Each once: a seed that ran twice would count as two trials."""
        every = (each for part in self._parts for each in (part if isinstance(part, Span) else [part]))
        return list(dict.fromkeys(every))

    def _part(self, given: Any) -> Span | Value:
        name = self.setting.name
        if isinstance(given, str) and not given.strip():
            raise InputError(f"{name}: a value is missing; write them as in {name}=A,B,C")
        if not (isinstance(given, str) and (span := span_of(self.setting, given))):
            return self.setting.value_of(given)
        if span.step == 0 or (
            span.step is None and any(end != end.to_integral() for end in (span.first, span.last))
        ):
            raise InputError(f'{name}: "{given}" needs a step above 0, as in FIRST:LAST:STEP')
        return span


def span_of(setting: Setting, text: str) -> Span | None:
    """None for text that is no range. A colon in any other setting, as in a time of day, is its own."""
    if not (setting.is_number and (found := _RANGE.fullmatch(text))):
        return None
    first, first_sign, last, last_sign, step, _ = found.groups()
    if first_sign != last_sign:
        raise InputError(f'{setting.name}: write both ends of "{text}" as percentages, or neither')
    return Span(Decimal(first), Decimal(last), step and Decimal(step), bool(first_sign))  # type: ignore[arg-type]


def search_span(setting: Setting, text: str) -> Span:
    if not setting.is_number or setting.name == "seed":
        raise InputError(f"{setting.name}: it is not a quantity, so it has no limit to find; use --vary")
    span = span_of(setting, text)
    if span is None or span.step is not None or span.first == span.last:
        raise InputError(f'{setting.name}: write "{text}" as LOW:HIGH, with two different numbers')
    return span


def name_and_text(pair: str, form: str) -> tuple[str, str]:
    name, equals, text = pair.partition("=")
    if not equals:
        raise InputError(f'write "{pair}" as NAME={form}')
    return name, text
