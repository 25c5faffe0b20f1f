"""The diagnostics of a model: what was assumed or left out, and which checks that could turn."""

import math
from collections.abc import Iterable, Iterator, Sequence

from dss_models.diagnostics import POWER_FLOW_CHECKS, Diagnostic, naming, warning
from dss_models.elements.der import LEAST_VMIN_PU, without_current_limit
from dss_models.elements.ratings import seasons_of, unjudged_pickups
from dss_models.engine import MACHINES, PROTECTION, ROOT_3, Engine
from dss_models.errors import listed
from dss_models.reading.script import Script
from dss_models.state import State
from dss_models.topology.islands import ElectricalIsland, ModelUnit
from dss_models.topology.network import Topology
from dss_models.topology.points import ServedLoad

_BAND_PU = (0.88, 1.10)
# Of the model's load. IEEE 34 has six loads with the wrong kv, which come to half of this.
_NEGLIGIBLE = 0.01


def of_script(script: Script, engine: Engine) -> Iterator[Diagnostic]:
    yield from script.diagnostics
    ideal = [f"{name} ({line})" for name, line in script.program.ideal.items()]
    yield from naming(
        "zero-impedance", "elements of zero impedance, or nearly, are given one micro-ohm", ideal
    )
    message = "units and controls whose behaviour lies in a library keep to their stated settings instead"
    units = engine.elements(*MACHINES, "capcontrol")
    modelled = [unit.full_name for unit in units if {unit.full_name, f"{unit.kind}.*"} & script.user_models]
    yield from naming("user-model", message, modelled, *POWER_FLOW_CHECKS)
    if seasons := seasons_of(engine, script.stated):
        which = (
            f"number {seasons[0]}, counted from 0" if len(seasons) == 1 else "the lowest that can be selected"
        )
        yield warning("seasonal-ratings", f"seasonal ratings are on, and each branch is judged on {which}")


def of_network(network: Topology, unserved: dict[str, str]) -> Iterator[Diagnostic]:
    """`unserved` has the cause for each such load."""
    loads = [f'"{name}": {cause}' for name, cause in unserved.items()]
    yield from naming("unserved-load", "loads that are not served, and cannot be customers", loads)
    missing, wrong = [], []
    for name, bus in network.buses.items():
        if not (stated_v := network.stated_base_v[name]):
            missing.append(f"{name} at {_kv(bus.base_v)}")
        elif bus.base_v != stated_v:
            wrong.append(f"{name} at {_kv(bus.base_v)} (not {_kv(stated_v)})")
    message = "buses with {} take theirs from the source and transformer ratings"
    yield from naming("missing-base", message.format("no voltage base"), missing)
    yield from naming("wrong-base", message.format("a voltage base that their supply does not have"), wrong)
    message = (
        "the voltage base, the supply and the loads' ratings disagree, so the nominal voltage is a guess"
    )
    guessed = [f"{name} at {_kv(network.buses[name].base_v)}" for name in network.unsure_bases]
    yield from naming("guessed-base", message, guessed, "voltage")


def of_misrated(network: Topology, names: Iterable[str], *checks: str) -> Iterator[Diagnostic]:
    """Those of `names` whose kv does not fit their bus."""
    found = [(name, *network.misrated[name]) for name in names if name in network.misrated]
    shown = [f"{name} has {kv:.4g} kV on {fitting_kv:.4g} kV" for name, kv, fitting_kv in found]
    message = "a load or unit whose kv does not fit its bus does not have its stated power"
    return naming("misrated-kv", message, shown, *checks)


def of_kept_misrated(
    network: Topology, units: Iterable[str], kept: Sequence[ServedLoad], loads: Sequence[ServedLoad]
) -> Iterator[Diagnostic]:
    """Customers draw their own power whatever the kv of the load that they replace. Units and `kept` loads do not."""
    names, hidden_kva = list(units), 0.0
    for load in kept:
        kv, fitting_kv = network.misrated.get(f"load.{load.name}", (1.0, 1.0))
        hidden_kva += math.hypot(load.p_kw, load.q_kvar) * abs(1 - (fitting_kv / kv) ** 2)
    if hidden_kva > _NEGLIGIBLE * sum(math.hypot(load.p_kw, load.q_kvar) for load in loads):
        names += [f"load.{load.name}" for load in kept]
    return (each for each in of_misrated(network, names, *POWER_FLOW_CHECKS) if each.check)


def of_left_out(islands: Sequence[ElectricalIsland]) -> Iterator[Diagnostic]:
    idle = [name for island in islands if not island.loads for name in island.sources]
    yield from naming("idle-source", "sources that reach no load are left out", idle)
    loaded = [str(island) for island in islands if island.loads]
    yield from naming("other-islands", "only the customers' island is judged, and these are left out", loaded)


def of_island(
    island: ElectricalIsland, units: dict[str, ModelUnit], taken: Sequence[str]
) -> Iterator[Diagnostic]:
    """`taken` names the units that a scenario runs itself."""
    if (forming := island.forming_unit) and forming not in taken:
        yield warning("forming-unit", f"{forming} holds its island's voltage, and is taken as its source")
    message = "PV that forms an island is taken at its stated irradiance, and its shape is not followed"
    shaped = [name for name in island.could_form if name in (forming, *taken) and units[name].shaped]
    yield from naming("forming-pv-shape", message, shaped, "capacity")
    if island.guessed:
        message = (
            "any of several generators could hold the island's voltage, and the largest is taken; "
            "set model=3 on one alone, or name each in a [[source]]"
        )
        yield from naming("guessed-source", message, island.could_form, "capacity")
    message = (
        "grid-forming units that are empty, open or beside another source are left out; "
        "name each in a [[source]] to have them share the load"
    )
    spare = [name for name in island.spare if units[name].holds_voltage and name not in taken]
    checks = ["voltage"] if island.loads and island.sources else []
    yield from naming("spare-forming-unit", message, spare, *checks)
    if island.loads and len(island.sources) > 1:
        yield warning(
            "several-sources",
            f"{len(island.sources)} sources feed one island ({listed(island.sources, 3)}): the capacity is judged on "
            "their sum and on each Vsource alone, and neither the sag nor the trip timers can be worked out",
        )


def of_elements(engine: Engine) -> Iterator[Diagnostic]:
    if engine.elements(*PROTECTION):
        message = "relays, reclosers and fuses stay as they are in the base case, and never operate"
        yield warning("model-protection", message)
        message = (
            "an overcurrent device's pickup is judged only on a branch, and not on a load, a unit or a source"
        )
        yield from naming("unjudged-pickup", message, unjudged_pickups(engine), "rating")
    message = (
        f"vminpu is raised to {LEAST_VMIN_PU}, so that no unit gives many times its rated current in a sag"
    )
    yield from naming("vminpu-raised", message, [unit.full_name for unit in without_current_limit(engine)])


def of_base_case(state: State, buses: list[str], loading: tuple[float, str] | None) -> Iterator[Diagnostic]:
    low, high = _BAND_PU
    outside = f"the base case is already outside {low:.2f} to {high:.2f} pu: " + '{:.3f} pu at bus "{}"'
    if state.v_min_pu < low:
        yield warning("base-case-voltage", outside.format(state.v_min_pu, buses[state.bus_v_min_pu.argmin()]))
    if state.v_max_pu > high:
        yield warning("base-case-voltage", outside.format(state.v_max_pu, buses[state.bus_v_max_pu.argmax()]))
    if loading and loading[0] > 1:
        message = f"the base case already loads {loading[1]} to {loading[0]:.1%} of its stated rating"
        yield warning("base-case-rating", message)


def _kv(base_v: float) -> str:
    return f"{base_v * ROOT_3 / 1000:.4g} kV"
