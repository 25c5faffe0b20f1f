"""The feeder as a tree, for the report's one-line diagram."""

from collections import defaultdict
from collections.abc import Sequence

from dss_models import LoadedFeeder
from hil_rig.record.schema import Diagram


def diagram_of(model: LoadedFeeder, points: Sequence[str]) -> Diagram:
    """Branches that lead to no customer are left out."""
    network, root = model.feeder.network, model.buses[0].name
    neighbours = defaultdict(list)
    for one, other, _ in network.branches:
        neighbours[one].append(other)
        neighbours[other].append(one)
    order, parent = [root], {root: root}
    for bus in order:
        for other in neighbours[bus]:
            if other not in parent:
                parent[other] = bus
                order.append(other)
    at = [point.connection.bus for point in model.points]
    kept = {root}
    for bus in at:
        if bus not in parent:  # Joined by something that is no branch.
            parent[bus] = root
            order.append(bus)
        while bus not in kept:
            kept.add(bus)
            bus = parent[bus]
    places = {bus: place for place, bus in enumerate(bus for bus in order if bus in kept)}
    return Diagram(
        list(places), [places[parent[bus]] for bus in places], [network.coordinates.get(bus) for bus in places],
        list(points), [places[bus] for bus in at],
    )  # fmt: skip
