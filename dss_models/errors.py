"""What is wrong with a model, or with a name given for a place in it, each as one line."""


class ModelError(ValueError):
    """A model cannot be read, solved or judged."""


class PointError(ModelError):
    """A connection point cannot take customers. `index` is its position among the points given."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


class UnitError(PointError):
    """A name for a generating unit cannot be used. `index` is its position among the names given."""
