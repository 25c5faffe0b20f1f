"""The diagnostics of a file that is accepted: how it was read, and what the user should look at.

A command collects these around whatever may read a file, however deep that lies.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dss_models.diagnostics import Diagnostic

_current: ContextVar[list[Diagnostic] | None] = ContextVar("diagnostics", default=None)


@contextmanager
def collected() -> Iterator[list[Diagnostic]]:
    diagnostics: list[Diagnostic] = []
    token = _current.set(diagnostics)
    try:
        yield diagnostics
    finally:
        _current.reset(token)


def note(code: str, text: str) -> None:
    report(Diagnostic(code, text, "note"))


def warn(code: str, text: str) -> None:
    """With nobody collecting, it is a Python warning, so that it is never lost."""
    if _current.get() is None:
        warnings.warn(text, stacklevel=2)
    report(Diagnostic(code, text))


def report(diagnostic: Diagnostic) -> None:
    if (diagnostics := _current.get()) is not None and diagnostic not in diagnostics:
        diagnostics.append(diagnostic)
