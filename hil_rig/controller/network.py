"""The controller's copy of the network, for `gra-pf` and `opf`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dss_models import Feeder, ModelError, PointError
from dss_models.replica.radial import NotRadial
from dss_models.replica.replica import Replica
from hil_rig.compliance import rules_for
from hil_rig.controller.island import UnitFeed, unit_buses
from hil_rig.controller.settings import OPF_AND_BREAKERS, ControllerSettings
from hil_rig.controller.switched import SwitchedReplica
from hil_rig.curtailment import Bids, Options, warm_up
from hil_rig.curtailment.network.gra_pf import agree
from hil_rig.curtailment.network.limits import FeederCopy
from hil_rig.curtailment.network.sweep import RadialSweep
from hil_rig.errors import InputError
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.element_events import ties
from hil_rig.scenario.feeder import open_feeder, point_refused

_USUAL = ControllerSettings()


def warm_networks(settings: ControllerSettings, options: Options) -> Callable[[tuple[str, ...]], FeederCopy]:
    """Load every kernel that a decision can reach. Returns what builds a client's copy for its points."""
    if settings.feeder is None:
        raise InputError(f'algorithm "{settings.algorithm}" needs a network: give --feeder')
    feeder = open_feeder(settings.feeder, settings.taken, ties(settings.source, settings.event))

    def network_at(points: Sequence[str]) -> FeederCopy:
        try:
            return _copy(feeder, points, settings)
        except ModelError as error:
            raise InputError(str(error)) from None

    if settings.algorithm == "opf" and sum(bool(island.sources) for island in feeder.islands) <= 1:
        network_at([load.point for load in feeder.loads])
    # A decision on any feeder can take either of gra-pf's paths.
    small = _copy(open_feeder("canadian-4bus"), ["b1"], _USUAL)
    warm_up(settings.algorithm, replace(options, network=small))
    small.swept = None
    warm_up("gra-pf", replace(options, network=small))
    small.v_min_pu = 2.0  # No set is feasible, so the wider search runs.
    warm_up("gra-pf", replace(options, network=small))
    return network_at


def network_for(
    feeder: str | Feeder, customers: Customers, v_min_pu: float = _USUAL.v_min_pu,
    v_max_pu: float = _USUAL.v_max_pu, *, controls: bool = _USUAL.controls,
) -> FeederCopy:  # fmt: skip
    """For `Options.network`, with `customers.bus_index` as the bids' points."""
    settings = ControllerSettings(v_min_pu=v_min_pu, v_max_pu=v_max_pu, controls=controls)
    try:
        return _copy(open_feeder(feeder) if isinstance(feeder, str) else feeder, customers.buses, settings)
    except PointError as error:
        raise point_refused(error, customers) from None
    except ModelError as error:
        raise InputError(str(error)) from None


def _copy(feeder: Feeder, points: Sequence[str], settings: ControllerSettings) -> FeederCopy:
    units = unit_buses(feeder.around(points), settings)
    replica = SwitchedReplica(
        feeder, points, settings, units, partial(UnitFeed, settings=settings) if units else None
    )
    replica.reach(seconds_after_midnight(settings.start_time), 0.0)
    replica.warm_up()
    network = FeederCopy(
        replica, len(points), settings.v_min_pu, settings.v_max_pu, settings.absorb_kw or 0.0
    )
    network.cease_pu = rules_for(settings.category).ceases_below_pu
    if replica.events.names:
        network.not_radial = "opf cannot follow events that switch lines, transformers, capacitors or loads"
        if settings.algorithm == "opf":
            raise InputError(f"{network.not_radial}; use gra-pf")
        return network
    try:
        tree = replica.tree()
    except NotRadial as error:
        network.not_radial = f"opf needs a balanced radial feeder, and {feeder.name} is not one: {error}"
        if settings.algorithm == "opf":
            raise InputError(f"{network.not_radial}; use gra-pf") from None
        return network
    if not (replica.remembers or units or replica.events.numbers) and _sweep_is_right(network, replica):
        network.swept = tree
    return network


def on_network(network: FeederCopy, bids: Bids, algorithm: str) -> Bids:
    """The bids to decide on. Where breakers are more than a load at one point, each becomes a point of the copy."""
    replica = network.flow
    assert isinstance(replica, SwitchedReplica)
    if not replica.take_breakers(bids):
        network.point_count = len(replica.points)
        return bids
    if algorithm == "opf":
        raise InputError(OPF_AND_BREAKERS)
    network.point_count, network.swept = len(bids), None
    return Bids(
        bids.p_kw, bids.q_kvar, bids.utility, critical=bids.critical, priority=bids.priority, ids=bids.ids,
        point=np.arange(len(bids)), parent=bids.parent,
    )  # fmt: skip


def _sweep_is_right(network: FeederCopy, replica: Replica) -> bool:
    """Against OpenDSS: empty, and under an uneven lagging and a leading load that move a voltage by about 2%."""
    tree, count = replica.tree(), network.point_count
    path_z = np.abs(tree.buses["z"])
    for bus, parent in enumerate(tree.buses["parent"].tolist()[1:], 1):
        path_z[bus] += path_z[parent]
    base = replica.feeder.base_case
    share = np.linspace(1, 2, count)
    # On a stiff feeder that would be far past any real load.
    unit_kw = min(
        0.02 / max(float((share * path_z[tree.bus_of_point]).sum()), 1e-300),
        abs(complex(base.source_kw, base.source_kvar)) / max(count, 1),
    )
    everyone = np.ones(count, np.bool_)
    for p_kw, q_kvar in ((0, 0), (share, share / 2), (share[::-1], -share / 2)):
        zeros = np.zeros(count)
        bids = Bids(zeros + unit_kw * p_kw, zeros + unit_kw * q_kvar, zeros, point=np.arange(count))
        swept = RadialSweep(network, tree, bids, network.limits(0.0)).figures(everyone)
        if not agree(swept, network.solve(bids, everyone).figures):
            return False
    return True
