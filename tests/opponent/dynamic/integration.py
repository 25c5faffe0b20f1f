"""A one-bus island played with a run's recorded decisions: its own trip timers, relays, breakers and pick-up.

It ends at the first trip.
"""

import math
from copy import deepcopy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tests.opponent.dynamic import equations
from tests.opponent.dynamic.equations import ANGLE, DIESEL, GRID, P_SET, STEP_S

ABOVE, BELOW = 1, -1
# IEEE 1547's shall-trip settings: the side, the threshold in pu, and the clearing time.
FREQUENCY_TRIPS = [
    (ABOVE, 62 / 60, 0.16),
    (ABOVE, 61.2 / 60, 300),
    (BELOW, 58.5 / 60, 300),
    (BELOW, 56.5 / 60, 0.16),
]
VOLTAGE_TRIPS = {
    "I": [(ABOVE, 1.2, 0.16), (ABOVE, 1.1, 2), (BELOW, 0.7, 2), (BELOW, 0.45, 0.16)],
    "II": [(ABOVE, 1.2, 0.16), (ABOVE, 1.1, 2), (BELOW, 0.7, 10), (BELOW, 0.45, 0.16)],
    "III": [(ABOVE, 1.2, 0.16), (ABOVE, 1.1, 13), (BELOW, 0.88, 21), (BELOW, 0.5, 2)],
}
PROTECTION = {
    "81U": ("frequency", BELOW),
    "81O": ("frequency", ABOVE),
    "27": ("voltage", BELOW),
    "59": ("voltage", ABOVE),
}
CEASES_PU = {"I": 0.5, "II": 0.3, "III": 0.5}
BAND_PU = {"frequency": (58.8 / 60, 61.2 / 60), "voltage": (0.88, 1.1)}
# The numerical margin, by which a `leeway` of 1 moves every limit outwards, and one of -1 inwards.
MARGIN_PU = {"frequency": 0.01 / 60, "voltage": 0.002, "capacity": 0.001}
MARGIN_S, MARGIN_OF_ROCOF = 0.001, 0.01
ROCOF_WINDOW_S = 0.1

_STRETCH_S, _REST_PU_S, _LONGEST_S = 1.0, 1e-5, 700.0
_SLIP_RAD = 1.25 * math.pi
_MEAN = -1


class Order(NamedTuple):
    """What the controller made of one event: who is to be on, and whom an armed table let stay on."""

    time_s: float
    served: np.ndarray
    stays: np.ndarray | None = None


@dataclass
class Result:
    failed: set[str] = field(default_factory=set)
    trip_s: float = math.inf
    relays_s: list[float] = field(default_factory=list)
    nadir_hz: float = math.inf
    peak_hz: float = 0.0
    sag_pu: float = math.inf
    swell_pu: float = 0.0
    rocof_hz_s: float = 0.0


@dataclass
class Timer:
    """A definite-time element on the voltage, or on the frequency of one unit or of all."""

    quantity: str
    unit: int
    side: int
    threshold_pu: float
    delay_s: float
    since_s: float = math.inf

    def follow(self, times_s, values):
        """When it expires within these samples, if it does; and since when it has run at the last."""
        excess = self.side * (values - self.threshold_pu)
        past = excess > 0
        if not past.any():
            return math.inf, math.inf
        since_s = min(self.since_s, times_s[0]) if past[0] else math.inf
        for k in np.flatnonzero(past[1:] != past[:-1]):
            crossing_s = times_s[k] + (times_s[k + 1] - times_s[k]) * excess[k] / (excess[k] - excess[k + 1])
            if since_s + self.delay_s <= crossing_s:
                return since_s + self.delay_s, since_s
            since_s = crossing_s if past[k + 1] else math.inf
        return (since_s + self.delay_s if since_s + self.delay_s <= times_s[-1] else math.inf), since_s


@dataclass
class Stage:
    """Under-frequency relays, and the breakers wired to them."""

    timer: Timer
    lag_s: float
    breakers: np.ndarray
    opens_s: float = math.inf
    open: bool = False


class Island:
    """The units, the load and the bus in time."""

    def __init__(self, site):
        self.nominal_hz, self.now_s, self.v, self.at_rest = site.nominal_hz, 0.0, 1 + 0j, False
        self.ceases_pu = CEASES_PU[site.settings["category"]]
        self.breakers, self.lost, self.load_share = site.breakers(), set(), 1.0
        # Each one's kW, and what it is lost with.
        self.pv = [(pv["kw"], {f"PVSystem.{pv['name']}", *site.path(pv["bus"])}) for pv in site.pv]
        self.demand_kva = np.array([breaker.kva for breaker in self.breakers])
        self.closed = self.wanted = np.full(len(self.breakers), site.settings["start_on"])
        self.pickup_s, self.ready_s = site.settings.get("pickup_s", 2), 0.0
        # Until when a unit that has returned is taking its load.
        self.loaded_s = 0.0
        tables = list(site.units)
        if any(event.get("trip") == "grid" for event in site.events):
            # Its rating is only a weight in the island's mean frequency.
            kva = 4 * max(np.abs(self.demand_kva).sum(), sum(unit["kva"] for unit in tables))
            z = site.grid_pu * kva / site.base_kva
            tables.append({"name": "grid", "kind": "grid", "kva": kva, "r_pu": z.real, "x_pu": z.imag})
        self.names, self.units = [table["name"] for table in tables], np.zeros(len(tables), equations.UNIT)
        for unit, table in zip(self.units, tables, strict=True):
            kw = table["kva"] * (0.8 if table["kind"] == "diesel" else 1)
            for name, value in {"on": 1, "kw": kw, **equations.DEFAULTS[table["kind"]], **table}.items():
                if name in equations.UNIT.names:
                    unit[name] = value
        self._start(np.array([table.get("start_kw", 0) for table in tables], complex))

    def _start(self, stated_kw):
        """The units share by their kW at 1 pu. Beside the grid, they give what is stated."""
        units, net_kva = self.units, self.load_kva - self.pv_kw
        given_kva = net_kva * units["kw"] / units["kw"].sum()
        if (grid := units[-1])["model"] == GRID:
            given_kva = stated_kw
            given_kva[-1] = net_kva - stated_kw.sum()
            for _ in range(100):
                self.v = (
                    1
                    - complex(grid["r_pu"], grid["x_pu"]) * (given_kva[-1] / grid["kva"] / self.v).conjugate()
                )
        self.states, self.powers = np.zeros((len(units), equations.STATES)), given_kva / units["kva"]
        self.speeds = np.ones(len(units))
        for k, unit in enumerate(units):
            self.states[k], unit["v_ref"] = equations.steady(
                unit, self.v, (self.powers[k] / self.v).conjugate(), 1
            )
            unit["p_target"] = self.states[k, P_SET]

    @property
    def on(self):
        return self.units["on"] == 1

    @property
    def generators(self):
        return self.on & (self.units["model"] != GRID)

    def behind(self, names):
        """Which breakers are among these breakers and lines, or fed through one."""
        return np.array([not set(names).isdisjoint(breaker.path) for breaker in self.breakers])

    @property
    def _open(self):
        return self.lost | {
            breaker.name for breaker, on in zip(self.breakers, self.closed, strict=True) if not on
        }

    @property
    def load_kva(self):
        return complex(self.load_share * self.demand_kva[~self.behind(self._open)].sum())

    @property
    def pv_kw(self):
        return float(sum(kw for kw, needs in self.pv if needs.isdisjoint(self._open)))

    def mean(self, speeds):
        return speeds @ (self.units["kva"] * self.on) / self.units["kva"][self.on].sum()

    def trip(self, name):
        if name in self.names:
            self.units["on"][self.names.index(name)] = 0
        else:
            self.lost.add(name.removeprefix("Line."))
        self.at_rest = False

    def close(self, name):
        """A line; or a unit, in step and at no load."""
        if name not in self.names:
            self.lost.remove(name.removeprefix("Line."))
            self.at_rest = False
            return
        k = self.names.index(name)
        self.states[k], _ = equations.steady(self.units[k], self.v, 0j, self.mean(self.speeds))
        turns = (self.states[self.on, ANGLE][0] - self.states[k, ANGLE]) / (2 * math.pi)
        self.states[k, ANGLE] += 2 * math.pi * round(turns)
        self.units["on"][k], self.at_rest, unit = 1, False, self.units[k]
        ramp_s = abs(unit["p_target"] - self.states[k, P_SET]) * unit["kva"] / unit["kw"] * unit["loading_s"]
        self.loaded_s = max(
            self.loaded_s, self.now_s + (3 * unit["reset_s"] if unit["isochronous"] else ramp_s)
        )

    def _block_kw(self):
        total_kw = 0.0
        for unit in self.units[self.on]:
            if unit["model"] == GRID:
                return math.inf
            if unit["model"] == DIESEL:
                rotor_kw = (
                    0.025 * 2 * unit["inertia_s"] * unit["kva"] / (unit["actuator_s"] + unit["engine_s"])
                )
                total_kw += min(unit["kw"] / 4, rotor_kw)
            else:
                total_kw += unit["kw"] / 2
        return total_kw

    def _waiting(self):
        """Critical loads first, and then by priority. A breaker closes before the first of those that it feeds."""
        breakers = self.breakers
        places = {breakers[n].name: n for n in np.flatnonzero(self.wanted & ~self.closed)}
        turns = sorted(places.values(), key=lambda n: (not breakers[n].critical, breakers[n].priority))
        return list(
            dict.fromkeys(places[name] for n in turns for name in breakers[n].path[::-1] if name in places)
        )

    def _sizes_kw(self):
        """Each breaker's own load less its own PV, or its kvar if that is more."""
        net_kva = self.load_share * self.demand_kva
        for kw, needs in self.pv:
            feeding = [n for n, breaker in enumerate(self.breakers) if breaker.name in needs]
            if feeding and needs.isdisjoint(self.lost):
                net_kva[max(feeding, key=lambda n: len(self.breakers[n].path))] -= kw
        return np.maximum(np.abs(net_kva.real), net_kva.imag)

    def switch(self):
        """Shed at once, and close what replaces that. Any more closes a block at a time."""
        if (self.closed == self.wanted).all():
            return
        # It waits for a unit that has returned to take its load, unless the frequency is 0.5% high.
        if self.ready_s <= self.now_s < self.loaded_s and self.mean(self.speeds) < 1.005:
            self.ready_s = min(self.now_s + 0.25, self.loaded_s)
        waiting, size_kw = self._waiting(), self._sizes_kw()
        shed, block_kw, ready = self.closed & ~self.wanted, self._block_kw(), self.now_s >= self.ready_s
        before, self.closed = self.closed, self.closed & self.wanted
        if not self.pickup_s or block_kw == math.inf:
            self.closed = self.wanted
        elif waiting:
            step_kw = -size_kw[shed].sum()
            for n in waiting:
                alone = ready and n == waiting[0] and not shed.any()
                if step_kw + size_kw[n] > (block_kw if ready else 0) and not alone:
                    break
                self.closed[n], step_kw = True, step_kw + size_kw[n]
            if ready:
                share = min(max(step_kw / block_kw, 0), 1) if self.closed[waiting].all() else 1
                self.ready_s = self.now_s + share * self.pickup_s
        self.at_rest &= bool((before == self.closed).all())

    @property
    def next_block_s(self):
        return math.inf if (self.closed == self.wanted).all() else self.ready_s

    def look_ahead(self, until_s):
        """Samples from now until at most `until_s`: the times, states, bus voltages, speeds and powers."""
        if self.at_rest:
            held = self.states, self.v, self.speeds, self.powers
            return np.array([self.now_s, until_s]), *(np.array([each, each]) for each in held)
        until_s = min(until_s, self.now_s + _STRETCH_S)
        steps = max(math.ceil((until_s - self.now_s) / STEP_S - 1e-6), 1)
        history, voltages = np.empty((steps + 1, *self.states.shape)), np.full(steps + 1, self.v)
        speeds, powers = np.empty(history.shape[:2]), np.empty(history.shape[:2], complex)
        history[0] = self.states
        equations.integrate(
            self.units, history, (until_s - self.now_s) / steps, self.load_kva,
            self.pv_kw, self.ceases_pu, float(self.nominal_hz), voltages, speeds, powers,
        )  # fmt: skip
        return np.linspace(self.now_s, until_s, steps + 1), history, voltages, speeds, powers

    def accept(self, times_s, history, voltages, speeds, powers):
        if times_s[-1] - times_s[0] > _STRETCH_S / 2:
            moved = (history[[len(history) // 3, -1]] - history[0])[:, self.on]
            moved[:, :, ANGLE] -= moved[:, :1, ANGLE]
            self.at_rest = bool(np.abs(moved).max() < _REST_PU_S * (times_s[-1] - times_s[0]))
        self.now_s, self.states, self.v = times_s[-1], history[-1].copy(), voltages[-1]
        self.speeds, self.powers = speeds[-1], powers[-1]

    def settle(self):
        """With no protection. It gives up on a frequency that has collapsed."""
        end_s = self.now_s + _LONGEST_S
        while self.now_s < end_s and abs(self.mean(self.speeds) - 1) < 0.1:
            self.switch()
            if self.at_rest and self.next_block_s == math.inf:
                return
            self.accept(*self.look_ahead(min(self.next_block_s, end_s)))

    def out_of_limits(self, leeway):
        """The checks that this state fails, if it is a settled one."""
        units, powers = self.units[self.generators], self.powers[self.generators]
        loading = max(np.abs(powers).max(), (powers.real * units["kva"] / units["kw"]).max())
        figures = {"frequency": self.mean(self.speeds), "voltage": abs(self.v), "capacity": loading}
        # An inverter can rest exactly on its kW.
        return {
            check
            for check, (low, high) in {**BAND_PU, "capacity": (0, 1.0001)}.items()
            if not low - leeway * MARGIN_PU[check] <= figures[check] <= high + leeway * MARGIN_PU[check]
        }


def _stages(site, island, leeway):
    """By share, the highest setting takes the lowest priority first and the last rows, and nothing critical.

    Breakers with unlike times make a stage for each time.
    """
    breakers, stages = island.breakers, []
    free = sorted((each for each in breakers if not each.critical), key=lambda each: each.priority)
    owed_kw = 0.0
    for table in sorted(site.settings.get("ufls", []), key=lambda table: -table["below_hz"]):
        wired = [each for each in breakers if each.name in table.get("breakers", ())]
        owed_kw += table.get("share", 0) * island.demand_kva.real.sum()
        while owed_kw > 0 or not wired:
            wired.append(free.pop())
            owed_kw -= wired[-1].kva.real if "share" in table else 0
        below_pu = table["below_hz"] / site.nominal_hz - leeway * MARGIN_PU["frequency"]
        usual_ms = table.get("breaker_ms", site.settings["breaker_ms"])
        for time_ms in {each.time_ms(usual_ms) for each in wired}:
            timer = Timer("frequency", _MEAN, BELOW, below_pu, table["delay_s"])
            names = [each.name for each in wired if each.time_ms(usual_ms) == time_ms]
            stages.append(Stage(timer, (table.get("measure_ms", 50) + time_ms) / 1000, island.behind(names)))
    return stages


class Contacts:
    """One breaker: how it is to stand, and the orders that are on their way to it, in order of time."""

    def __init__(self, closed, time_s):
        self.closed, self.time_s, self.landings = closed, time_s, []

    def order(self, told_s, closed):
        self.landings.append((told_s + self.time_s, closed))

    def shed(self, opens_s):
        """It waits for no order that is on its way, and none of those closes it again."""
        sooner = [each for each in self.landings if each[0] <= opens_s]
        later = [(time_s, False) for time_s, _ in self.landings[len(sooner) :]]
        self.landings = [*sooner, (opens_s, False), *later]

    def at(self, now_s):
        while self.landings and self.landings[0][0] <= now_s:
            self.closed = self.landings.pop(0)[1]
        return self.closed


def _trip_timers(site, leeway):
    settings = []
    for k in range(len(site.units)):
        settings += [("frequency", k, *each) for each in FREQUENCY_TRIPS]
        settings += [("voltage", k, *each) for each in VOLTAGE_TRIPS[site.settings["category"]]]
    for table in site.settings.get("protection", []):
        quantity, side = PROTECTION[table["function"]]
        k = [unit["name"] for unit in site.units].index(table["unit"])
        base = site.nominal_hz if quantity == "frequency" else 1
        settings.append((quantity, k, side, table["setting"] / base, table["delay_s"]))
    return [
        Timer(quantity, k, side, pu + side * leeway * MARGIN_PU[quantity], delay_s + leeway * MARGIN_S)
        for quantity, k, side, pu, delay_s in settings
    ]


class Playback:
    """`leeway` moves the limits by the numerical margin, and `relay_leeway` the under-frequency relays' settings."""

    def __init__(self, site, orders, leeway=0, relay_leeway=0):
        self.island, self.result, self.leeway = Island(site), Result(), leeway
        self.timers, self.stages = _trip_timers(site, leeway), _stages(site, self.island, relay_leeway)
        self.events, self.orders = sorted(site.events, key=lambda event: event["time_s"]), list(orders)
        self.limits, self.detect_s = site.settings.get("limits", {}), site.settings.get("detect_ms", 0) / 1000
        # Each stretch's times, and its units' frequencies, which are NaN off line.
        self.trace = []
        self.round_trip_s = site.settings["assume_latency_ms"] / 1000
        self.contacts = [
            Contacts(site.settings["start_on"], breaker.time_ms(site.settings["breaker_ms"]) / 1000)
            for breaker in self.island.breakers
        ]
        self.shape = site.shape[1:]
        # The decision for the present island, until a state of rest has been judged with it.
        self.latest = None

    def run(self):
        island, result = self.island, self.result
        end_s = self.orders[-1].time_s + self.round_trip_s + _LONGEST_S
        while island.now_s < end_s and result.trip_s == math.inf:
            self._act()
            due_s = min(
                island.next_block_s,
                *(event["time_s"] for event in self.events),
                *(order.time_s for order in self.orders),
                *(time_s for contacts in self.contacts for time_s, _ in contacts.landings),
                *(time_s for time_s, _ in self.shape),
                *(stage.opens_s for stage in self.stages),
                end_s,
            )
            self._advance(due_s)
        if result.trip_s == math.inf:
            result.failed |= island.out_of_limits(self.leeway)
        if self._beyond_limits():
            result.failed.add("limits")
        return result

    def _beyond_limits(self):
        result, margin_hz = self.result, MARGIN_PU["frequency"] * self.island.nominal_hz
        if "rocof_hz_s" in self.limits:
            times_s, f_hz = (np.concatenate(each) for each in zip(*self.trace, strict=True))
            changes_hz = [f - np.interp(times_s - ROCOF_WINDOW_S, times_s, f) for f in f_hz.T]
            result.rocof_hz_s = np.nanmax(np.abs(changes_hz)) / ROCOF_WINDOW_S
        figures = {
            "min_hz": (BELOW, result.nadir_hz, margin_hz),
            "max_hz": (ABOVE, result.peak_hz, margin_hz),
            "min_pu": (BELOW, result.sag_pu, MARGIN_PU["voltage"]),
            "max_pu": (ABOVE, result.swell_pu, MARGIN_PU["voltage"]),
            "rocof_hz_s": (ABOVE, result.rocof_hz_s, MARGIN_OF_ROCOF * result.rocof_hz_s),
        }
        return any(
            side * (figure - self.limits[name]) > self.leeway * margin
            for name, (side, figure, margin) in figures.items()
            if name in self.limits
        )

    def _act(self):
        """Everything that is due now."""
        island, now_s = self.island, self.island.now_s + 1e-9
        if self.events and self.events[0]["time_s"] <= now_s:
            self._judge_decision()
            self._apply_events()
        for stage in self.stages:
            if stage.opens_s <= now_s:
                stage.opens_s, stage.open = math.inf, True
                self.result.relays_s.append(now_s)
                self._open(stage.breakers)
        while self.shape and self.shape[0][0] <= now_s:
            island.load_share, island.at_rest = self.shape.pop(0)[1], False
        while self.orders and self.orders[0].time_s <= now_s:
            self._send(self.orders.pop(0))
        island.wanted = np.array([contacts.at(now_s) for contacts in self.contacts])
        island.switch()
        if (
            island.at_rest
            and island.next_block_s == math.inf
            and not any(each.landings for each in self.contacts)
        ):
            self.result.failed |= island.out_of_limits(self.leeway)
            self.latest = None

    def _open(self, breakers):
        """At once, and until a later decision closes them."""
        for n in np.flatnonzero(breakers):
            self.contacts[n].shed(self.island.now_s)

    def _apply_events(self):
        island, time_s = self.island, self.events[0]["time_s"]
        before_kva = island.units["kva"][island.on].sum()
        while self.events and self.events[0]["time_s"] == time_s:
            event = self.events.pop(0)
            if "close" in event:
                island.close(event["close"])
            else:
                island.trip(event["trip"])
        self._open(island.behind(island.lost))
        for timer in self.timers:
            if not island.on[timer.unit]:
                timer.since_s = math.inf
        if island.units["kva"][island.on].sum() > before_kva:
            # Relays are reset, but what they opened stays open until a later decision closes it.
            for stage in self.stages:
                if stage.open:
                    stage.open, stage.timer.since_s = False, math.inf

    def _unlocked(self, served):
        held = [stage.breakers for stage in self.stages if stage.open]
        return served & ~np.any([self.island.behind(self.island.lost), *held], axis=0)

    def _send(self, order):
        known_s = order.time_s + self.detect_s
        for n, closed in enumerate(self._unlocked(order.served)):
            if order.stays is not None and not order.stays[n]:
                self.contacts[n].shed(known_s + self.contacts[n].time_s)
            self.contacts[n].order(known_s + self.round_trip_s, closed)
        self.latest = order.served

    def _judge_decision(self):
        """Where the island would come to rest with the latest decision, if the next event did not come first."""
        if self.latest is not None:
            island = deepcopy(self.island)
            island.wanted = self._unlocked(self.latest)
            island.settle()
            self.result.failed |= island.out_of_limits(self.leeway)

    def _advance(self, until_s):
        """Stops early when a timer expires."""
        island, result = self.island, self.result
        timers = [timer for timer in self.timers if island.on[timer.unit]]
        stages = [stage for stage in self.stages if not stage.open and stage.opens_s == math.inf]

        def follow(timer):
            times_s, _, voltages, speeds, _ = samples
            if timer.quantity == "voltage":
                return timer.follow(times_s, np.abs(voltages))
            return timer.follow(
                times_s, island.mean(speeds) if timer.unit == _MEAN else speeds[:, timer.unit]
            )

        samples = island.look_ahead(until_s)
        slipped = np.ptp(samples[1][:, island.on, ANGLE], axis=1) > _SLIP_RAD
        followed = [follow(timer) for timer in timers]
        trip_s = min(samples[0][slipped].min(initial=math.inf), *(expiry_s for expiry_s, _ in followed))
        first_s = min([trip_s, *(follow(stage.timer)[0] + stage.lag_s for stage in stages)])
        if first_s < samples[0][-1]:
            samples = island.look_ahead(max(first_s, island.now_s + 1e-6))
            followed = [follow(timer) for timer in timers]
        for timer, (_, since_s) in zip(timers, followed, strict=True):
            timer.since_s = since_s
        for stage in stages:
            expiry_s, stage.timer.since_s = follow(stage.timer)
            stage.opens_s = expiry_s + stage.lag_s
        if first_s == trip_s < math.inf:
            result.trip_s = trip_s
            result.failed.add("trip")
        f_hz = samples[3][:, island.generators] * island.nominal_hz
        result.nadir_hz, result.peak_hz = min(result.nadir_hz, f_hz.min()), max(result.peak_hz, f_hz.max())
        result.sag_pu = min(result.sag_pu, np.abs(samples[2]).min())
        result.swell_pu = max(result.swell_pu, np.abs(samples[2]).max())
        self.trace.append((samples[0], np.where(island.generators, samples[3] * island.nominal_hz, np.nan)))
        island.accept(*samples)
