"""Feeders and customers for the network algorithms."""

import functools
import json

import numpy as np

from dss_models import BUNDLED, Feeder
from hil_rig.controller.network import network_for
from hil_rig.curtailment import Bids, Curtailer, Options
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.population import populate
from hil_rig.scenario.settings import Scenario
from tests.curtailment.network.literal import Literal
from tests.support import shared

# Balanced and radial, with all that the paper's feeders lack: a soft source off 1 pu, a phase shift and a
# tap, charging, a capacitor, an open tie, a branch written backwards, and loads that are no customers.
TOWN = """
New Circuit.town bus1=grid basekv=33 pu=1.02 angle=17 mvasc3=200 mvasc1=180
New Transformer.main buses=[grid a] conns=[delta wye] kvs=[33 11] kvas=[5000 5000] xhl=7 taps=[1 1.0125]
~ %noloadloss=0.2 %imag=1
New Linecode.cable r1=0.3 x1=0.35 r0=0.9 x0=1.1 c1=300 c0=200 units=km normamps=150
New Line.ab bus1=a bus2=b linecode=cable length=3 units=km
New Line.cb bus1=c bus2=b linecode=cable length=4 units=km normamps=70
New Line.ad bus1=a bus2=d linecode=cable length=6 units=km
New Line.tie bus1=c bus2=d linecode=cable length=1 units=km
Open Line.tie 1
New Capacitor.bank bus1=b kv=11 kvar=300
New Load.pump bus1=b kv=11 kw=100 kvar=40 vminpu=0.7
New Load.heater bus1=d kv=11 kw=80 kvar=0 model=2 conn=delta
"""
TOWN_BUSES = ("b", "c", "d")


def town(folder, extra=""):
    path = folder / "town.dss"
    path.write_text(f"{TOWN}{extra}\nSet VoltageBases=[33 11]\nCalcVoltageBases\n", encoding="utf-8")
    return path


def master(name):
    index = json.loads(shared("feeders/index.json").read_text(encoding="utf-8"))
    return shared(f"feeders/{next(entry['master'] for entry in index['feeders'] if entry['name'] == name)}")


@functools.cache
def feeder(name):
    return Feeder(name if name in BUNDLED else master(name))


def bids_of(customers):
    columns = customers.p_kw, customers.q_kvar, customers.utility
    return Bids(*columns, critical=customers.critical, point=customers.bus_index)


def generated(model, count, case=None, seed=1):
    return populate(Scenario(customers=count, case=case, seed=seed), model.loads, model.bundled).customers


def table(*rows, critical=None):
    """Each row is (bus, kW, kvar, utility)."""
    buses = tuple(dict.fromkeys(row[0] for row in rows))
    p_kw, q_kvar, utility = np.array([row[1:] for row in rows], float).reshape(-1, 3).T
    index = np.array([buses.index(row[0]) for row in rows], np.int32)
    flags = None if critical is None else np.array(critical, bool)
    return Customers([f"c{row}" for row in range(len(rows))], p_kw, q_kvar, utility, buses, index, flags)


def scattered(seed, buses, count, most_kva):
    rng = np.random.default_rng(seed)
    power = rng.uniform(0.1, 1, count) * most_kva * np.exp(1j * rng.uniform(-0.2, 0.7, count))
    places = rng.choice(buses, count).tolist()
    return table(*zip(places, power.real, power.imag, rng.uniform(0, most_kva, count), strict=True))


class Case:
    """Customers on a feeder, with the controller's copy and a plant to judge it by."""

    def __init__(self, model, customers, *band, controls=True, swept=True):
        self.bids = bids_of(customers)
        self.network = network_for(model, customers, *band, controls=controls)
        self.literal = Literal(model, customers.buses, *band, controls=controls)
        self.full_kva = abs(complex(model.base_case.source_kw, model.base_case.source_kvar))
        if not swept:
            self.network.swept = None

    def decide(self, capacity_kva, algorithm="gra-pf", time_limit_s=60.0):
        curtailer = Curtailer(algorithm, Options(time_limit_s, network=self.network))
        curtailer.bid(self.bids, standing=False)
        return curtailer.decide(capacity_kva)

    def passes(self, served, capacity_kva):
        return self.literal.passes(self.bids, served, capacity_kva)

    def settle(self, served):
        self.literal.plant.settle(*self.literal.load(self.bids, served))

    def follow(self, present):
        self.network.follow(self.bids.p_kw, self.bids.q_kvar, self.bids.point, present)
