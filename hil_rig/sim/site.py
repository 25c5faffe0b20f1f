"""A scenario's feeder in OpenDSS, with its customers connected."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from dss_models import LoadedFeeder, ModelError, PointError
from dss_models.diagnostics import Diagnostic, warning
from dss_models.elements.der import DerOutput
from dss_models.loaded_feeder import Case
from dss_models.topology.islands import ModelUnit
from hil_rig.errors import InputError
from hil_rig.record.schema import Bus, Diagram, Header
from hil_rig.scenario.bidding import Bidding, seconds_after_midnight
from hil_rig.scenario.element_events import ties
from hil_rig.scenario.events import Schedule, Timing
from hil_rig.scenario.feeder import open_feeder, point_refused
from hil_rig.scenario.load import load_of
from hil_rig.scenario.model_breakers import in_model
from hil_rig.scenario.population import Population, populate
from hil_rig.scenario.service import PERCENTAGE
from hil_rig.scenario.settings import Scenario
from hil_rig.scenario.shape_choice import follow_shapes
from hil_rig.sim.der import Der
from hil_rig.sim.switching import SiteSwitching

BUNDLED_CAPACITY_KVA = 4000.0


class Site:
    """A scenario's feeder with its customers on it, in the state that it starts in. Diagnostics collect in `header`."""

    def __init__(self, scenario: Scenario, bidding: Bidding | None = None) -> None:
        self.scenario = scenario
        feeder = open_feeder(scenario.feeder, scenario.taken, ties(scenario.source, scenario.event))
        wire = partial(in_model, feeder, scenario.source)
        self.bidding = bidding or populate(scenario.part(Population), feeder.loads, feeder.bundled, wire)
        customers = self.bidding.customers
        self._everyone = load_of(self.bidding.first, np.ones(len(customers), np.bool_))
        # Whether the run has an iteration at its start, though its first event is later.
        self.starts_at_zero = bool(scenario.load_shapes)
        try:
            self.model = model = LoadedFeeder(
                feeder,
                customers.buses,
                controls=scenario.controls,
                overload=scenario.overload,
                knee_pu=scenario.knee_pu,
                own_models=True,
            )
        except PointError as error:
            raise point_refused(error, customers) from None
        except ModelError as error:
            raise InputError(str(error)) from None
        self.feeder = feeder = model.feeder  # Only the customers' island.
        self.switching = switching = SiteSwitching(scenario, model, customers)
        self.buses = [Bus(*bus) for bus in model.buses]
        self.header = Header(
            plant="OpenDSS",
            plant_kind="quasi-static",
            feeder_digest=feeder.digest,
            diagram=_diagram(model, customers.buses),
            other_load_kw=model.other_load_kw,
            other_load_kvar=model.other_load_kvar,
        )
        # Generating units take the place of every source.
        moot = "several-sources" if scenario.dynamic else ""
        diagnostics = follow_shapes(scenario, self.bidding, model)
        self.header.report(*(each for each in diagnostics if each.code != moot), *self._band_warnings())
        start = load_of(self.bidding.first, np.full(len(customers), scenario.start_on))
        self.start = switching.supplied(switching.start, start)
        self.der = Der(
            model.der,
            model.sites,
            scenario.rules,
            seconds_after_midnight(scenario.start_time),
            self.header.report,
            self.bidding.shapes,
        )
        self.der.start_without(switching.events.der_off_at(-1))
        switching.report(switching.start, 0, self.header.report)
        model.switched = switching.events.for_vsource(switching.start)
        output = self.der.output(self.der.start, 0)
        # From the model's own regulator positions, so that it is the kVA of `hil-rig feeder`.
        self.full_kva = self._full_capacity_kva(output[: len(model.der)])
        powers = self.start.p_kw.tobytes(), self.start.q_kvar.tobytes()
        model.resume(Case(*powers, model.positions, output))
        model.settle(self.start.p_kw, self.start.q_kvar, switching.opened(self.start.served))

    def element_of(self, name: str) -> ModelUnit:
        """The element whose place a `[[source]]` takes, by the name that the table gives."""
        return self.feeder.units[self.feeder.taken[self.scenario.taken.index(name)]]

    def for_what_if(self, scenario: Scenario) -> "Site":
        """The same feeder and customers with other units, and a header of its own."""
        other = copy.copy(self)
        other.scenario, other.header = scenario, Header(plant=self.header.plant)
        return other

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.scenario.part(Timing), self.full_kva)

    def _full_capacity_kva(self, output: DerOutput) -> float:
        given = self.scenario.capacity_kva
        if given is None:
            given = BUNDLED_CAPACITY_KVA if self.feeder.bundled or self.scenario.capacity_profile else "100%"
        if not isinstance(given, str):
            return given
        state = self.model.trial(self._everyone.p_kw, self._everyone.q_kvar, supply=output)
        if not state.solved:
            raise InputError(
                f"capacity_kva: {given} is of the source's kVA with everyone on, and that has no solution "
                f"({state.cause}); give it in kVA"
            )
        percentage = PERCENTAGE.fullmatch(given.strip())
        assert percentage is not None
        return float(percentage[1]) / 100 * math.hypot(state.source_kw, state.source_kvar)

    def _band_warnings(self) -> list[Diagnostic]:
        """What is wrong before any controller acts. The feeder has warned of the default band itself."""
        scenario, base, usual = self.scenario, self.feeder.base_case, Scenario()
        nothing = np.zeros(len(self.model.points))
        idle = self.model.trial(nothing, nothing)
        cases = [("with every customer off, the feeder", idle.v_min_pu, idle.v_max_pu)]
        if not self.feeder.bundled and base.v_min_pu >= usual.v_min_pu and base.v_max_pu <= usual.v_max_pu:
            cases.append(("the base case", base.v_min_pu, base.v_max_pu))
        return [
            warning(
                "outside-band",
                f"{case} is already outside {scenario.v_min_pu:g} to {scenario.v_max_pu:g} pu: "
                f"it spans {low:.3f} to {high:.3f} pu",
            )
            for case, low, high in cases
            if low < scenario.v_min_pu or high > scenario.v_max_pu
        ]


def _diagram(model: LoadedFeeder, points: Sequence[str]) -> Diagram:
    """The feeder as a tree, for the one-line diagram. Branches that lead to no customer are left out."""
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
