"""Modules that still answer to the name that a release gave them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "hil_rig.loop.controller": "hil_rig.controller.process",
    "hil_rig.loop.feeder_plant": "hil_rig.plants.opendss.plant",
    "hil_rig.loop.gateway_links": "hil_rig.plants.gateway.links",
    "hil_rig.recorder": "hil_rig.experiment.recorder",
    "hil_rig.waveforms": "hil_rig.report.waveforms",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])
