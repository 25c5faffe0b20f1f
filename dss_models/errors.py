"""What is wrong with a model, or with a name given for a part of it, each as one line."""

from collections.abc import Sequence


def listed(names: Sequence[str], most: int = 12, count: int = 0) -> str:
    """The first few. With a `count` of them all, only those few need be given."""
    more = (count or len(names)) - most
    return ", ".join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


class ModelError(ValueError):
    """A model cannot be read, solved or judged."""


class PointError(ModelError):
    """A connection point cannot take customers. `index` is its position among the points given."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


class UnitError(PointError):
    """A name for a generating unit cannot be used. `index` is its position among the names given."""
