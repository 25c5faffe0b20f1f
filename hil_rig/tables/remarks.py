"""What the readers say of a file that they accept: how they read it, and what the user should look at.

A command collects these around whatever may read a file, however deep that lies.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Remarks(NamedTuple):
    notes: list[str]
    warnings: list[str]


_current: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


@contextmanager
def collected() -> Iterator[Remarks]:
    token = _current.set(remarks := Remarks([], []))
    try:
        yield remarks
    finally:
        _current.reset(token)


def note(line: str) -> None:
    if (remarks := _current.get()) and line not in remarks.notes:
        remarks.notes.append(line)


def warn(line: str) -> None:
    """With nobody collecting, it is a Python warning, so that it is never lost."""
    if (remarks := _current.get()) is None:
        warnings.warn(line, stacklevel=2)
    elif line not in remarks.warnings:
        remarks.warnings.append(line)
