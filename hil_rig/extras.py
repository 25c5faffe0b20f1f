"""Optional dependencies."""

import sys
from importlib.util import find_spec

from hil_rig.errors import InputError


def require(module: str, extra: str, wanted_by: str) -> None:
    """Refuse with the install command if `module`, which `extra` brings, is absent. Imports nothing."""
    try:
        found = find_spec(module) is not None
    except ImportError:
        found = False
    if not found:
        command = f'"{sys.executable}" -m pip install "hil-rig[{extra}]"'
        raise InputError(f"{wanted_by} needs the {extra} extra: {command}")
