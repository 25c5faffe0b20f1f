"""Imports that wait until they are needed: a package's heavy names, and optional dependencies."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from hil_rig.errors import InputError


def on_first_use(package: str, modules: dict[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` for `package`. `modules` says in which of its modules each name is."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(f"{package}.{modules[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return find


def require(module: str, extra: str, wanted_by: str) -> None:
    """Refuse with the install command if `module`, which `extra` brings, is absent. Imports nothing."""
    try:
        found = find_spec(module) is not None
    except ImportError:
        found = False
    if not found:
        command = f'"{sys.executable}" -m pip install "hil-rig[{extra}]"'
        raise InputError(f"{wanted_by} needs the {extra} extra: {command}")
