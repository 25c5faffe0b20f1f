"""What a user should know of a model: warnings, and doubts, which could turn the verdict on a check."""

from collections.abc import Sequence

from dss_models.elements.generators import LEAST_VMIN_PU
from dss_models.errors import listed
from dss_models.reading.script import Script
from dss_models.state import State
from dss_models.topology.islands import ElectricalIsland, ModelUnit
from dss_models.topology.network import ROOT_3, Topology

_BAND_PU = (0.88, 1.10)


class Findings:
    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.doubts: dict[str, str] = {}

    def name(self, message: str, names: Sequence[str], doubted: str = "") -> None:
        """Say this of `names`, if there are any. `doubted` is the check that it could turn."""
        if names:
            self.warnings.append(f"{message}: {listed(names, 3)}")
            if doubted:
                self.doubts.setdefault(doubted, self.warnings[-1])

    def of_script(self, script: Script, present: Sequence[str]) -> None:
        """`present` names the units and capacitor controls that are in the engine."""
        self.warnings += script.warnings
        self.name(
            "elements of zero impedance, or nearly, are given one micro-ohm",
            [f"{name} ({place})" for name, place in script.program.ideal.items()],
        )
        modelled = script.user_models
        self.name(
            "units and controls whose behaviour lies in a library keep to their stated settings instead",
            [name for name in present if {name, name.partition(".")[0] + ".*"} & modelled],
            "voltage",
        )

    def of_network(self, network: Topology, faults: dict[str, str]) -> None:
        self.name(
            "loads that are not served, and cannot be customers",
            [f'"{name}": {fault}' for name, fault in faults.items() if fault],
        )
        stated_v = network.stated_base_v
        rebased = [bus for bus in network.buses.values() if bus.base_v != stated_v[bus.name]]
        for stated, word in (
            (False, "no voltage base"),
            (True, "a voltage base that their supply does not have"),
        ):
            self.name(
                f"buses with {word} take theirs from the source and transformer ratings",
                [
                    f"{bus.name} at {_kv(bus.base_v)}" + stated * f" (not {_kv(stated_v[bus.name])})"
                    for bus in rebased
                    if bool(stated_v[bus.name]) == stated
                ],
            )
        self.name(
            "the voltage base, the supply and the loads' ratings disagree, so the nominal voltage is a guess",
            [f"{name} at {_kv(network.buses[name].base_v)}" for name in network.unsure_bases],
            "voltage",
        )

    def of_islands(
        self, islands: Sequence[ElectricalIsland], units: dict[str, ModelUnit], taken: Sequence[str]
    ) -> None:
        """`taken` names the units and capacitor controls that a scenario runs itself."""
        for island in islands:
            if island.forming_unit and island.forming_unit not in taken:
                self.warnings.append(
                    f"{island.forming_unit} holds its island's voltage, and is taken as its source"
                )
            self.name(
                "PV that forms an island is taken at its stated irradiance, and its shape is not followed",
                [
                    name
                    for name in island.could_form
                    if name in (island.forming_unit, *taken) and units[name].shaped
                ],
                "capacity",
            )
            self.name(
                "any of several generators could hold the island's voltage, and the largest is taken; "
                "set model=3 on one alone, or name each in a [[source]]",
                island.could_form if island.guessed else [],
                "capacity",
            )
            self.name(
                "grid-forming units that are empty, open or beside another source are left out; "
                "name each in a [[source]] to have them share the load",
                [name for name in island.spare if units[name].holds_voltage and name not in taken],
                "voltage" if island.loads and island.sources else "",
            )
            if island.loads and len(island.sources) > 1:
                self.warnings.append(
                    f"{len(island.sources)} sources feed one island ({listed(island.sources, 3)}): the capacity is "
                    "judged on their sum and on each Vsource alone, and neither the sag nor the trip timers can be "
                    "worked out"
                )

    def of_units(self, unlimited: Sequence[str], protected: bool) -> None:
        if protected:
            self.warnings.append(
                "relays, reclosers and fuses stay as they are in the base case, and never operate"
            )
        self.name(
            f"vminpu is raised to {LEAST_VMIN_PU}, so that no unit gives many times its rated current in a sag",
            unlimited,
        )

    def of_limits(self, state: State, buses: list[str], loading: tuple[float, str] | None) -> None:
        low, high = _BAND_PU
        for broken, value, at in (
            (state.v_min_pu < low, state.v_min_pu, state.bus_v_min_pu.argmin()),
            (state.v_max_pu > high, state.v_max_pu, state.bus_v_max_pu.argmax()),
        ):
            if broken:
                self.warnings.append(
                    f'the base case is already outside {low:.2f} to {high:.2f} pu: {value:.3f} pu at bus "{buses[at]}"'
                )
        if loading and loading[0] > 1:
            self.warnings.append(
                f"the base case already loads {loading[1]} to {loading[0]:.1%} of its stated rating"
            )


def _kv(base_v: float) -> str:
    return f"{base_v * ROOT_3 / 1000:.4g} kV"
