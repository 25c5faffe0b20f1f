"""One island as plain data, as the files that a user would write for it, and as copies that must behave alike."""

import json
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

KV = 12.47
MAIN_BUS = "b0"
# PV gives constant power between these voltages, and is an impedance outside them.
PV_RANGE_PU = 0.8, 1.2
_POWERS = {"kva", "kw", "start_kw", "step_kw", "p_kw", "q_kvar", "absorb_kw", "utility"}


class Breaker(NamedTuple):
    name: str
    rows: list[dict]
    path: list[str]

    @property
    def kva(self):
        return sum(complex(row["p_kw"], row["q_kvar"]) for row in self.rows)

    @property
    def critical(self):
        return any(row.get("critical") == "yes" for row in self.rows)

    @property
    def priority(self):
        return min(row.get("priority", 0) for row in self.rows)

    def time_ms(self, usual_ms):
        return self.rows[0].get("breaker_ms") or usual_ms


@dataclass
class Site:
    """`settings` is the scenario's file, with its tables. The other lists hold a mapping for each row or element."""

    settings: dict = field(default_factory=dict)
    customers: list[dict] = field(default_factory=list)
    nominal_hz: int = 60
    # Impedances are in per unit on this.
    base_kva: float = 1000.0
    grid_pu: complex = 0.005 + 0.03j
    lines: list[dict] = field(default_factory=list)  # start, end, z_pu
    pv: list[dict] = field(default_factory=list)  # name, bus, kw
    # Lines of next to no impedance, each named for its end. Those that rows name are breakers.
    switches: list[dict] = field(default_factory=list)  # start, end
    # From when all loads draw what share of their kW and kvar.
    shape: list[tuple[float, float]] = field(default_factory=list)

    @property
    def units(self):
        return self.settings["source"]

    @property
    def events(self):
        return self.settings["event"]

    @property
    def buses(self):
        return [MAIN_BUS, *(line["end"] for line in self.lines)]

    @property
    def integrable(self):
        """Whether it is one bus, with no synchroniser at work and no step of load that stands for a slow change."""
        slow = any(later[0] - earlier[0] >= 60 for earlier, later in pairwise(self.shape))
        return not (self.lines or slow or any(event.get("close") == "grid" for event in self.events))

    def path(self, bus):
        """The lines and switches that feed this bus, from the nearest."""
        starts = {line["end"]: line["start"] for line in (*self.lines, *self.switches)}
        return [bus, *self.path(starts[bus])] if bus in starts else []

    def breakers(self):
        """What is switched, in the order in which the rows name it."""
        groups = {}
        for customer in self.customers:
            groups.setdefault(customer.get("breaker") or customer["id"], []).append(customer)

        def feeders(name):
            """Itself, and the breakers and lines that feed it."""
            row = groups[name][0]
            above = feeders(row["parent"]) if row.get("parent") else self.path(row["bus"])
            return list(dict.fromkeys([name, *above]))

        return [Breaker(name, rows, feeders(name)) for name, rows in groups.items()]

    def with_settings(self, **settings):
        site = deepcopy(self)
        site.settings.update(settings)
        return site

    def with_chain(self, detect_ms, round_trip_ms, breaker_ms):
        """With other times for the controller's chain. The relays' breakers keep theirs."""
        site = self.with_settings(detect_ms=detect_ms, assume_latency_ms=round_trip_ms, breaker_ms=breaker_ms)
        for stage in site.settings.get("ufls", []):
            stage.setdefault("breaker_ms", self.settings["breaker_ms"])
        return site

    @property
    def breaker_times_ms(self):
        return {breaker.time_ms(self.settings["breaker_ms"]) for breaker in self.breakers()}

    def scaled(self, factor):
        """Every power times `factor`, and every impedance over it."""
        site = deepcopy(self)
        site.base_kva *= factor
        for table in site.settings, *site.units, *site.customers, *site.pv:
            for name in table.keys() & _POWERS:
                table[name] *= factor
        return site

    def shifted(self, later_s):
        site = deepcopy(self)
        for event in site.events:
            event["time_s"] = round(event["time_s"] + later_s, 6)
        return site

    def split(self, name, share):
        """With that unit as two like ones, which leave and return together."""
        site = deepcopy(self)
        unit = next(unit for unit in site.units if unit["name"] == name)
        twin = {**unit, "name": f"{name}b"}
        for figure in unit.keys() & _POWERS:
            unit[figure], twin[figure] = share * unit[figure], (1 - share) * unit[figure]
        site.units.append(twin)
        for tables in site.events, site.settings.get("protection", []):
            for table in list(tables):
                tables += [{**table, key: twin["name"]} for key, value in table.items() if value == name]
        return site

    def model(self):
        def impedance(z_pu):
            z = z_pu * KV**2 * 1000 / self.base_kva
            return f"r1={z.real} x1={z.imag} r0={z.real} x0={z.imag}"

        low_pu, high_pu = PV_RANGE_PU
        return [
            "Clear",
            f"Set DefaultBaseFrequency={self.nominal_hz}",
            f"New Circuit.drawn bus1={MAIN_BUS} basekv={KV} pu=1 {impedance(self.grid_pu)}",
            *(
                f"New Line.{line['end']} bus1={line['start']} bus2={line['end']} length=1 c1=0 c0=0 "
                + impedance(line["z_pu"])
                for line in self.lines
            ),
            *(
                f"New Line.{switch['end']} bus1={switch['start']} bus2={switch['end']} switch=yes length=1 c1=0 c0=0 "
                + impedance(1e-5j)
                for switch in self.switches
            ),
            *(
                f"New Load.{load['id']} bus1={load['bus']} kv={KV} kw={load['p_kw']} kvar={load['q_kvar']}"
                for load in self.customers
            ),
            *(
                f"New PVSystem.{pv['name']} bus1={pv['bus']} kv={KV} kva={1.5 * pv['kw']} pmpp={pv['kw']} "
                f"irradiance=1 %cutin=0 %cutout=0 vminpu={low_pu} vmaxpu={high_pu}"
                for pv in self.pv
            ),
            f"Set VoltageBases=[{KV}]",
            "CalcVoltageBases",
        ]

    def write(self, folder):
        """Returns the scenario's file."""
        rows = [self.customers[0].keys(), *({**load, "bus": load["id"]}.values() for load in self.customers)]
        settings = {"feeder": "site.dss", "customers": "loads.csv", **self.settings}
        files = {
            "site.dss": self.model(),
            "loads.csv": [",".join(map(str, row)) for row in rows],
        }
        if self.shape:
            settings["load_shapes"] = "shape.csv"
            files["shape.csv"] = ["time_s,all", *(f"{time_s},{share}" for time_s, share in self.shape)]
        files["scenario.toml"] = _toml(settings)
        folder.mkdir(parents=True, exist_ok=True)
        for name, lines in files.items():
            (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return folder / "scenario.toml"


def _toml(settings):
    values, tables = [], []
    for name, value in settings.items():
        if isinstance(value, dict):
            tables += ["", f"[{name}]", *_toml(value)]
        elif isinstance(value, list) and not any(isinstance(each, str) for each in value):
            for table in value:
                tables += ["", f"[[{name}]]", *_toml(table)]
        else:
            values.append(f"{name} = {json.dumps(value)}")
    return values + tables
