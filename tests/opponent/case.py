"""One scenario as plain data, and as the files that a user would write for it."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Load(NamedTuple):
    name: str
    bus: str
    wiring: str  # As OpenDSS takes it: bus1, phases, conn and kv.
    kw: float
    kvar: float
    stated: str = ""  # Any of model, vminpu, vlowpu and vmaxpu.
    # For a load that the model lacks: how the customer table names its place.
    point: str | None = None


class Customer(NamedTuple):
    load: int
    kw: float
    kvar: float
    utility: float


class Battery(NamedTuple):
    charging: bool
    kwh: float  # What it can give until it is empty, or take until it is full.
    efficiency: float
    idling_kw: float


class Unit(NamedTuple):
    element: str
    bus: str
    phases: tuple[int, ...]
    properties: str
    battery: Battery | None = None


class Control(NamedTuple):
    """A regulator, or a switched capacitor. It raises the voltage of phase 1 of its bus when that is under `low_v`."""

    element: str
    bus: str
    low_v: float
    high_v: float
    raise_after_ms: int
    lower_after_ms: int
    repeat_ms: int = 0
    dead_ms: int = 0  # A capacitor stays out this long, to discharge.


@dataclass
class Case:
    seed: int = 0
    kv: dict[str, float] = field(default_factory=dict)  # By bus, between phases. The source's is "plant".
    network: list[str] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    controls: list[Control] = field(default_factory=list)
    # An element, the terminal that is judged, and its amperes.
    ratings: list[tuple[str, int, float]] = field(default_factory=list)
    shape_ms: int | None = None  # Between the points of the PV's daily shape.
    customers: list[Customer] = field(default_factory=list)
    events: list[tuple[int, float]] = field(default_factory=list)  # Milliseconds, and kVA.

    category: str = "II"
    overload: float = 1.2
    knee_pu: float = 0.85
    breaker_ms: int = 50
    latency_ms: int = 2
    start_on: bool = True
    start_minute: int = 0
    absorb_kw: float | None = None
    reserve_kva: float | str = "auto"
    algorithm: str = "gra"

    def model(self):
        loads = [
            f"New Load.{load.name} {load.wiring} kw={load.kw} kvar={load.kvar} {load.stated}"
            for load in self.loads
            if load.point is None
        ]
        units = [f"New {unit.element} {unit.properties}" for unit in self.units]
        bases = f"Set VoltageBases={sorted(set(self.kv.values()))}"
        return ["Clear", *self.network, *loads, *units, bases, "CalcVoltageBases"]

    def write(self, folder):
        """Returns the scenario's file."""
        points = [load.point or f"load.{load.name}" for load in self.loads]
        settings = {
            "feeder": "feeder.dss",
            "customers": "customers.csv",
            "capacity_profile": "capacity.csv",
            "category": self.category,
            "overload": self.overload,
            "knee_pu": self.knee_pu,
            "breaker_ms": self.breaker_ms,
            "assume_latency_ms": self.latency_ms,
            "start_time": f"{self.start_minute // 60:02}:{self.start_minute % 60:02}",
            "absorb_kw": self.absorb_kw,
            "reserve_kva": self.reserve_kva,
            "algorithm": self.algorithm,
            "deadline_ms": 60_000,
        }
        files = {
            "feeder.dss": self.model(),
            "customers.csv": [
                "id,bus,p_kw,q_kvar,utility",
                *(f"c{n},{points[c.load]},{c.kw},{c.kvar},{c.utility}" for n, c in enumerate(self.customers)),
            ],
            "capacity.csv": ["time_s,capacity_kva", *(f"{ms / 1000},{kva}" for ms, kva in self.events)],
            "scenario.toml": [
                *(f"{name} = {value!r}" for name, value in settings.items() if value is not None),
                f"start_on = {str(self.start_on).lower()}",
            ],
        }
        folder.mkdir(parents=True)
        for name, lines in files.items():
            (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return folder / "scenario.toml"
