"""A user's function that is named by its file, as in `policies/mine.py:decide`."""

import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType


def split(name: str) -> tuple[Path, str] | None:
    """The file and the function, if `name` has that form."""
    file, _, function = name.rpartition(":")
    return (Path(file), function) if file.endswith(".py") else None


def module_of(file: Path) -> tuple[Path, str]:
    """The folder from which Python would import the file, and its module's name from there."""
    root, parts = file.absolute().parent, [] if file.stem == "__init__" else [file.stem]
    while (root / "__init__.py").is_file():
        root, parts = root.parent, [root.name, *parts]
    return root, ".".join(parts)


def short(name: str) -> str:
    """An algorithm's name with no path in it."""
    return f"{module_of(found[0])[1]}:{found[1]}" if (found := split(name)) else name


def import_file(file: Path) -> ModuleType:
    """As for a script, the modules beside it come first."""
    root, name = module_of(file)
    if sys.path[:1] != [str(root)]:
        sys.path.insert(0, str(root))
    module = import_module(name)
    if not (other := getattr(module, "__file__", None)) or not file.samefile(other):
        raise ImportError(f"{name} is already the name of another module; rename the file")
    return module
