"""The parts of a model that no closed conductor joins, and what holds the voltage of each."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from dss_models.engine import GENERATORS, HOLDS_VOLTAGE, MACHINES, ROOT_3, SOURCES, Element, Engine, bus_of
from dss_models.errors import UnitError, listed
from dss_models.reading.files import fold
from dss_models.topology.wiring import Wiring

_GRID_FORMING = 1
# What OpenDSS puts behind a grid-forming inverter in a power flow, in per unit of its rating.
_Z1_PU, _Z0_PU = 0.00024 + 0.00097j, 0.0022 + 0.0066j


@dataclass(frozen=True)
class ModelUnit:
    """A source, generator, PV or storage, named as "storage.bess". A figure that the model lacks is None."""

    name: str
    bus: str
    phases: int
    kind: str | None = None
    kva: float | None = None
    kw: float | None = None
    # What can be drawn from its battery or its fuel before the reserve, at the terminals.
    kwh: float | None = None
    # Set to grid-forming mode, or a generator set to hold its voltage.
    holds_voltage: bool = False
    # PV whose sun follows a shape.
    shaped: bool = False
    # Only where the model states them, and on `kva`: a Generator's H and reactances, an inverter's AmpLimit.
    inertia_s: float | None = None
    xd_pu: float | None = None
    xdp_pu: float | None = None
    xdpp_pu: float | None = None
    current_limit_pu: float | None = None
    # Likewise, the limits of its reactive power.
    min_kvar: float | None = None
    max_kvar: float | None = None
    # A battery's `kwh` when it is full.
    full_kwh: float | None = None

    def shortfall(self, peak_kw: float, drawn_kwh: float, kvar: float = 0.0) -> str:
        """Why it could not have given what its stand-in did, or "". A Generator's kW is a setting, and no limit."""
        if self.kind == "inverter" and self.kw is not None and peak_kw > self.kw * (1 + 1e-4):
            return f"{self.name} forms the island and can give {self.kw:,.1f} kW, but {peak_kw:,.1f} kW were drawn"
        if self.kwh is not None and drawn_kwh > self.kwh:
            return f"{self.name} forms the island and holds {self.kwh:,.1f} kWh above its reserve, and that ran out"
        for limit_kvar, sign in ((self.max_kvar, 1), (self.min_kvar, -1)):
            if limit_kvar is not None and sign * (kvar - limit_kvar) > 1e-4 * (self.kva or 0.0):
                return f"{self.name} is limited to {limit_kvar:,.1f} kvar, but gave {kvar:,.1f} kvar"
        return ""


@dataclass
class ElectricalIsland:
    """Elements are named as "storage.bess". An island with no `sources` is dead."""

    buses: list[str] = field(default_factory=list)
    loads: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    # Its generators, PV and storage that have the phases and the energy to be a source.
    could_form: list[str] = field(default_factory=list)
    # The one of them that is its source.
    forming_unit: str = ""
    # Grid-forming inverters and open sources that are not its source, and so are left out.
    spare: list[str] = field(default_factory=list)
    guessed: bool = False

    @property
    def holds_voltage(self) -> bool:
        return not all(source.startswith("isource.") for source in self.sources)

    def __str__(self) -> str:
        count = f"{len(self.loads):,} load" + "s" * (len(self.loads) != 1)
        such = f', such as "{self.loads[0]}",' if self.loads else f' at bus "{self.buses[0]}"'
        return f"{count}{such} on {listed(self.sources, 3) or 'no source'}"


def grid_forming(engine: Engine) -> list[Element]:
    return [
        unit
        for unit in engine.elements("pvsystem", "storage")
        if unit.integer("controlmode") == _GRID_FORMING
    ]


def units_named(engine: Engine, texts: Sequence[str], model: str) -> list[str]:
    """The full name of the three-phase unit that each text means, in any letter case and with or without its class."""
    known = {unit.full_name: unit.phases for unit in engine.elements("vsource", *GENERATORS)}
    names: list[str] = []
    for index, text in enumerate(texts):
        shown = " ".join(text.split())
        found = [name for name in known if fold(shown) in (name, name.partition(".")[2])]
        if len(found) != 1:
            cause = (
                "could be several units" if found else "is no enabled Vsource, Generator, PVSystem or Storage"
            )
            raise UnitError(f'"{shown}" {cause} of {model} ({listed(found or list(known))})', index)
        if found[0] in names or known[found[0]] != 3:
            raise UnitError(
                f"{found[0]} {'is named twice' if found[0] in names else 'is not on three phases'}", index
            )
        names += found
    return names


def unit_of(element: Element, bus: str, forming: bool) -> ModelUnit:
    number, stated = element.number, element.stated
    where = (element.full_name, bus, element.phases)
    match element.kind:
        case "generator":
            holds = element.integer("model") == HOLDS_VOLTAGE
            fuel_kwh = None
            if element.integer("usefuel"):
                fuel_kwh = number("fuelkwh") * max(number("%fuel") - number("%reserve"), 0.0) / 100
            return ModelUnit(
                *where, "diesel", number("kva"), number("kw"), fuel_kwh, holds,
                inertia_s=stated("h"), xd_pu=stated("xd"), xdp_pu=stated("xdp"), xdpp_pu=stated("xdpp"),
                min_kvar=stated("minkvar") if holds else None, max_kvar=stated("maxkvar") if holds else None,
            )  # fmt: skip
        case "pvsystem":
            kw = min(
                element.variable("PanelkW") * element.variable("Efficiency"),
                number("pmpp") * number("%pmpp") / 100,
            )
            shaped = any(
                element.linked(shape) for shape in ("daily", "yearly", "duty", "tdaily", "tyearly", "tduty")
            )
            return _inverter(element, bus, kw, None, forming, shaped)
        case "storage":
            kw = number("kwrated") * number("%kwrated") / 100
            reserve_kwh, efficiency = (
                number("kwhrated") * number("%reserve") / 100,
                number("%effdischarge") / 100,
            )
            if curve := element.linked("effcurve"):
                efficiency *= min(curve.numbers("yarray"), default=1.0)
            kwh, full_kwh = (
                max(number(key) - reserve_kwh, 0.0) * efficiency for key in ("kwhstored", "kwhrated")
            )
            return replace(_inverter(element, bus, kw, kwh, forming, False), full_kwh=full_kwh)
    return ModelUnit(*where)


def _inverter(
    element: Element, bus: str, kw: float, kwh: float | None, forming: bool, shaped: bool
) -> ModelUnit:
    kva, amps = element.number("kva"), element.number("amplimit")
    phase_kv = element.number("kv") / (ROOT_3 if element.phases > 1 else 1)
    limit_pu = amps * element.phases * phase_kv / kva if amps > 0 and kva else None
    absorbs_kvar = (
        element.number("kvarmaxabs") if element.order("kvarmaxabs") or element.order("kvarmax") else None
    )
    return ModelUnit(
        element.full_name, bus, element.phases, "inverter", kva, min(kw, kva), kwh, forming, shaped,
        current_limit_pu=limit_pu, min_kvar=absorbs_kvar and -absorbs_kvar, max_kvar=element.stated("kvarmax"),
    )  # fmt: skip


def find_islands(
    engine: Engine, wiring: Wiring, forming: Collection[str], taken: Collection[str]
) -> tuple[list[ElectricalIsland], dict[str, ModelUnit]]:
    """Those that hold a load or a unit, and every unit. `forming` names the grid-forming inverters.

    The units in `taken` are a scenario's to run. They are spare, but for one that forms an island without a source.
    """
    parts, names = wiring.parts(), wiring.names
    found: dict[int, ElectricalIsland] = defaultdict(ElectricalIsland)
    units = {}
    for element in engine.elements(*SOURCES, "load", *MACHINES):
        bus, name = element.bus(names), element.full_name
        if bus not in parts:
            continue
        island = found[parts[bus]]
        if element.kind == "load":
            island.loads.append(element.name)
            continue
        unit = units[name] = unit_of(element, bus, name in forming)
        closed = not all(element.is_open(1, phase + 1) for phase in range(element.phases))
        if element.kind in SOURCES:
            (island.sources if closed else island.spare).append(name)
            continue
        if closed and element.phases != 2 and unit.kva and (unit.kw or 0) > 0 and unit.kwh != 0:
            island.could_form.append(name)
        if name in forming or name in taken:
            island.spare.append(name)
    for bus, part in parts.items():
        if part in found:
            found[part].buses.append(bus)
    for island in found.values():
        _choose_forming_unit(island, [units[name] for name in island.could_form], taken)
    return list(found.values()), units


def _choose_forming_unit(island: ElectricalIsland, able: list[ModelUnit], taken: Collection[str]) -> None:
    if any(source.startswith("vsource.") for source in island.sources):
        return
    generators = [unit for unit in able if unit.kind == "diesel" and island.loads and not island.sources]
    for rivals in (
        [unit for unit in able if unit.name in taken],
        [unit for unit in able if unit.kind == "inverter" and unit.holds_voltage],
        [unit for unit in generators if unit.holds_voltage],
        generators,
    ):
        if rivals:
            island.forming_unit = max(rivals, key=lambda unit: unit.kva or 0).name
            island.guessed = (
                len(rivals) > 1 and rivals[0].kind == "diesel" and island.forming_unit not in taken
            )
            island.sources.insert(0, island.forming_unit)
            island.spare = [name for name in island.spare if name != island.forming_unit]
            return


def stand_in_name(unit: str) -> str:
    return "hil_rig_" + unit.replace(".", "_")


def stand_in(engine: Engine, unit: Element) -> None:
    """Put a Vsource where the unit is, with its voltage and its phases."""
    names, phases = engine.node_names(), unit.phases
    nodes = [names[node] for node in unit.terminals()[0]]
    bus, numbers = bus_of(max(nodes)), [node.partition(".")[2] or "0" for node in nodes]
    back = numbers[phases] if len(numbers) > phases else "0"
    kv = unit.number("kv")
    ohm = 1000 * kv**2 / unit.number("kva")
    z1, z0 = ([z.real * ohm, z.imag * ohm] for z in (_Z1_PU, _Z0_PU if phases > 1 else _Z1_PU))
    holds = unit.kind == "generator" and unit.integer("model") == HOLDS_VOLTAGE
    engine.create(
        "vsource", stand_in_name(unit.full_name), phases=phases,
        bus1=".".join([bus, *numbers[:phases]]), bus2=".".join([bus, *[back] * phases]), basekv=kv,
        pu=unit.number("vpu") if holds else 1, frequency=engine.dss.Solution.Frequency(), z1=z1, z2=z1, z0=z0,
    )  # fmt: skip
