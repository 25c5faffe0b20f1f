"""The plant: bundled feeders, and the only code that talks to OpenDSS."""

import importlib
from typing import TYPE_CHECKING

from dss_models.errors import ModelError, PointError
from dss_models.reading.files import BUNDLED, master_path

if TYPE_CHECKING:
    from dss_models.feeder import Feeder
    from dss_models.loaded_feeder import LoadedFeeder, Plant
    from dss_models.state import State

__all__ = ["BUNDLED", "Feeder", "LoadedFeeder", "ModelError", "Plant", "PointError", "State", "master_path"]

# Imported on first use, so that naming a feeder or catching an error does not load OpenDSS.
_MODULES = {"Feeder": "feeder", "LoadedFeeder": "loaded_feeder", "Plant": "loaded_feeder", "State": "state"}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
