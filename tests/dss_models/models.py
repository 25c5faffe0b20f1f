"""Small models, and plain OpenDSS to check ours against."""

import functools
import json

import numpy as np

from dss_models import Feeder, LoadedFeeder
from tests.support import shared

HEAD = "new circuit.t bus1=src basekv=12.47 r1=0 x1=0.00001 r0=0 x0=0.00001\n"
OHMS = "r1=1 x1=2 r0=1 x0=2 c1=0 c0=0"
LINE = f"new line.feed bus1=src bus2=a {OHMS}\n"
LOAD = "new load.shop bus1=a kv=12.47 kw=900 kvar=300\n"
BASES = "set voltagebases=[12.47 0.48 0.208]\ncalcv\n"
SIMPLE = HEAD + LINE + LOAD + BASES
CUSTOMER = "model=1 vminpu=0.85 vlowpu=0 vmaxpu=1.2"


def write(folder, text, name="master.dss", encoding="utf-8"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding=encoding)
    return path


def entry(name):
    index = json.loads(shared("feeders/index.json").read_text())
    return next(feeder for feeder in index["feeders"] if feeder["name"] == name)


def public_path(name):
    return shared(f"feeders/{entry(name)['master']}")


@functools.cache
def public(name):
    return Feeder(public_path(name))


def whole(feeder, **settings):
    """A plant with one point a load, and the loads' own P and Q."""
    plant = LoadedFeeder(feeder, [load.point for load in feeder.loads], **settings)
    return plant, *np.array([(load.p_kw, load.q_kvar) for load in feeder.loads]).T


def plain(*scripts):
    """Plain OpenDSS, after these commands and a tight solve."""
    import opendssdirect

    dss = opendssdirect.NewContext()
    for line in "\n".join(
        [*scripts, "set tolerance=1e-9 maxiter=500 maxcontroliter=100", "solve"]
    ).splitlines():
        dss.Text.Command(line)
    assert dss.Solution.Converged()
    return dss


def volts(dss):
    """Each node's phasor by name."""
    phasors = np.array(dss.Circuit.AllBusVolts()).view(complex)
    return dict(zip(dss.Circuit.AllNodeNames(), phasors, strict=True))


def source_power(dss):
    return tuple(-part for part in dss.Circuit.TotalPower())


def source_amps(dss):
    dss.Circuit.SetActiveElement("vsource.source")
    return np.array(dss.CktElement.CurrentsMagAng()[:6:2])


def at(plant, state, bus):
    """A bus's lowest and highest applicable voltage."""
    index = [judged.name for judged in plant.buses].index(bus)
    return state.bus_v_min_pu[index], state.bus_v_max_pu[index]


def two_bus_pu(p_kw, q_kvar):
    """By hand: the voltage at the end of LINE under a constant, balanced load."""
    r, x, p, q = 1 / 12.47**2, 2 / 12.47**2, p_kw / 1000, q_kvar / 1000
    half = 0.5 - r * p - x * q
    return (half + (half**2 - (r * r + x * x) * (p * p + q * q)) ** 0.5) ** 0.5
