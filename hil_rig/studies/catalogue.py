"""The table of studies, and the settings that a command line comes to. Importing it loads no numpy."""

from dataclasses import dataclass
from typing import NamedTuple

from hil_rig.errors import InputError
from hil_rig.studies.schema import Settings

MOST_CUSTOMERS = 100_000
MOST_INSTANCES = 5_000  # Of one case.
LONGEST_LIMIT_S = 1e6


class Size(NamedTuple):
    sizes: tuple[int, ...]
    repeats: int
    time_limit_s: float | None


@dataclass(frozen=True)
class Study:
    """Its task is the function of its name in `measure.py`, and its page the module of its name in `pages/`."""

    title: str
    cases: tuple[str, ...]
    default: Size
    full: Size
    # Whether it reports times or judges a deadline, so that its tasks must have their machine to themselves.
    timed: bool = False
    # The function in `instances.py` that lists its tasks.
    tasks: str = "grid"


_ALL_CASES = ("CR", "UR", "CM", "UM")
# The paper says that its solver sometimes had no proof after 200 s.
_PAPER = Size(tuple(range(100, 1501, 100)), 30, 200.0)
_PAPER_FEEDER = Size((1500,), 20, None)

STUDIES = {
    "ratios": Study("Approximation ratios", _ALL_CASES, Size((100, 400, 800, 1100, 1500), 5, 5.0), _PAPER),
    "timing": Study("Running time", ("CR",), Size((200, 600, 800, 1000, 1400), 8, 10.0), _PAPER, timed=True),
    "dynamic": Study(
        "Dynamic capacity", ("UR", "UM"), Size((1000,), 3, 2.0), Size((1000,), 30, 200.0), tasks="histories"
    ),
    "feeder": Study(
        "The four-bus feeder", ("CR", "CM"), _PAPER_FEEDER, _PAPER_FEEDER, timed=True, tasks="runs"
    ),
    "network": Study("Network constraints", _ALL_CASES, Size((500, 1400, 1500), 4, 4.0), _PAPER, timed=True),
}


def settings_for(
    name: str,
    *,
    full: bool = False,
    seed: int = 1,
    sizes: str | None = None,
    repeats: int | None = None,
    time_limit_s: float | None = None,
) -> Settings:
    study = STUDIES.get(name.lower())
    if study is None:
        raise InputError(f'study "{name}" is unknown (known: {", ".join(STUDIES)})')
    usual = study.full if full else study.default
    counts = usual.sizes if sizes is None else _counts(sizes)
    repeats = usual.repeats if repeats is None else repeats
    if not 0 <= seed < 2**63:
        raise InputError(f"--seed: {seed} is not between 0 and 2^63")
    most = MOST_INSTANCES // len(counts)
    if not 1 <= repeats <= most:
        raise InputError(f"--repeats: {repeats} is not between 1 and {most:,}")
    if time_limit_s is None:
        time_limit_s = usual.time_limit_s
    elif usual.time_limit_s is None:
        raise InputError(f"--time-limit-s: the {name} study has no solver to limit")
    elif not 0 < time_limit_s <= LONGEST_LIMIT_S:
        raise InputError(
            f"--time-limit-s: {time_limit_s:g} is not above 0 and at most {LONGEST_LIMIT_S:,.0f}"
        )
    return Settings(name.lower(), seed, counts, repeats, time_limit_s)


def _counts(text: str) -> tuple[int, ...]:
    parts = text.replace(",", " ").split()
    # A leading zero is the tail of a number written as 1,000.
    if not parts or not all(part.isdecimal() and part[0] != "0" and len(part) < 10 for part in parts):
        raise InputError(f'--sizes: "{text}" is not a list of customer counts such as 100,500,1000')
    counts = tuple(sorted(set(map(int, parts))))
    if counts[-1] > MOST_CUSTOMERS:
        raise InputError(f"--sizes: {counts[-1]:,} is more than {MOST_CUSTOMERS:,} customers")
    return counts
