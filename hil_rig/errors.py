"""The errors that reach a user, each as one line: where, what, and what to do."""


class RigError(Exception):
    """The root of this package's errors."""


class InputError(RigError, ValueError):
    """A setting, file or argument is wrong. Exit status 2."""


class SettingError(InputError):
    """A wrong setting. `args` are its name and the cause, for a caller that names the setting in its own way."""

    def __str__(self) -> str:
        return " ".join(self.args)


class RunError(RigError):
    """A run that started well could not go on. Exit status 3."""
