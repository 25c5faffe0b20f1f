"""Modules that still answer to the name that a release gave them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "hil_rig.experiment.conduct": "hil_rig.experiment.running",
    "hil_rig.loop.answer": "hil_rig.judge.answer",
    "hil_rig.loop.budget": "hil_rig.drivers.budget",
    "hil_rig.loop.controller": "hil_rig.controller.process",
    "hil_rig.loop.feeder_plant": "hil_rig.sim.plant",
    "hil_rig.loop.gateway_links": "hil_rig.external.gateway.links",
    "hil_rig.loop.iteration": "hil_rig.drivers.request_reply",
    "hil_rig.loop.judge": "hil_rig.judge.judge",
    "hil_rig.loop.load": "hil_rig.scenario.load",
    "hil_rig.loop.plant": "hil_rig.judge.plant",
    "hil_rig.loop.ride_through": "hil_rig.judge.ride_through",
    "hil_rig.loop.timeline": "hil_rig.sim.simulator",
    "hil_rig.plants.dpsim.plant": "hil_rig.external.dpsim.plant",
    "hil_rig.plants.gateway.links": "hil_rig.external.gateway.links",
    "hil_rig.plants.gateway.plant": "hil_rig.external.gateway.plant",
    "hil_rig.plants.gateway.signal_map": "hil_rig.external.gateway.signal_map",
    "hil_rig.plants.opendss.dynamic.physics": "hil_rig.sim.dynamic.island",
    "hil_rig.plants.opendss.quasi_static": "hil_rig.sim.quasi_static",
    "hil_rig.plants.opendss.plant": "hil_rig.sim.plant",
    "hil_rig.plants.sampled": "hil_rig.external.sampled",
    "hil_rig.recorder": "hil_rig.experiment.recorder",
    "hil_rig.waveforms": "hil_rig.report.waveforms",
}
# Under the old name of its module, a class answers to its own old name too.
_RENAMED = {"hil_rig.loop.timeline": {"Timeline": "IslandSimulator", "Physics": "Island"}}


class MovedModules(MetaPathFinder, Loader):
    """The finder of last resort. A package that is gone comes back empty, to hold its moved modules."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in _MOVED:
            return ModuleSpec(name, self)
        if any(old.startswith(f"{name}.") for old in _MOVED):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _MOVED:
            sys.modules[module.__name__] = moved = import_module(_MOVED[module.__name__])
            for old, new in _RENAMED.get(module.__name__, {}).items():
                setattr(moved, old, getattr(moved, new))
