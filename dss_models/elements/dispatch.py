"""What the model's own PV, storage and generators are asked to give over time, and the energy that they have left.

OpenDSS works out shapes, temperatures, triggers and dispatch modes itself, in a circuit that holds only those units.
Only the energy is counted here, since that depends on what the island has been through.
"""

import functools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dss_models.diagnostics import POWER_FLOW_CHECKS, Diagnostic, naming
from dss_models.elements.der import DerOutput, Setting, has_store, multiplier_of
from dss_models.engine import GENERATORS, HOLDS_VOLTAGE, Element, Engine
from dss_models.reading.script import Script

_MODES = ("daily", "yearly", "duty")
_DAY_S, _CURVE_STEP_S, _TRIGGER_S = 86400.0, 60.0, 1.0
_LEAST_KWH = 1e-6
_MOST_REMEMBERED = 4096
_IDLING = 0
# The Generator models whose kvar follows no shape.
_OWN_KVAR = (HOLDS_VOLTAGE, 4, 5)


class DispatchState(NamedTuple):
    """For each battery and fuel tank, its kWh. For each unit, OpenDSS's `State` from `since_s` on, where it has one."""

    kwh: tuple[float, ...]
    states: tuple[int, ...]
    since_s: float


class _Order(NamedTuple):
    """What one unit is asked for at one time. Without a `setting` it is off."""

    kw: float
    setting: Setting | None
    state: int = _IDLING
    # Whether the answer depends on a past that the model does not give.
    unsure: bool = False


class _Store:
    """A battery's or a fuel tank's energy."""

    def __init__(self, unit: Element) -> None:
        number = unit.number
        self._idling_kw, self._efficiency, self._curve = 0.0, (1.0, 1.0), None
        if unit.kind == "generator":
            self.full_kwh = number("fuelkwh")
            self.start_kwh = self.full_kwh * number("%fuel") / 100
        else:
            self.full_kwh, self.start_kwh = number("kwhrated"), number("kwhstored")
            self._idling_kw = number("kwrated") * number("%idlingkw") / 100
            self._efficiency = max(number("%effcharge"), 1) / 100, max(number("%effdischarge"), 1) / 100
            self._curve, self._kva = unit.linked("effcurve"), number("kva")
        self.empty_kwh = self.full_kwh * number("%reserve") / 100

    def level_kwh(self, kwh: float) -> float:
        """OpenDSS is told only whether it is empty, full or neither, so that a solution serves for long."""
        if kwh <= self.empty_kwh + _LEAST_KWH:
            return self.empty_kwh
        return self.full_kwh if kwh >= self.full_kwh - _LEAST_KWH else (self.empty_kwh + self.full_kwh) / 2

    def drain_kw(self, kw: float) -> float:
        """How fast it empties while it gives `kw` at its terminals."""
        dc_kw = kw
        if self._curve and kw:
            for _ in range(3):  # The inverter's efficiency is stated against the DC power.
                self._curve.edit(x=abs(dc_kw) / self._kva)
                efficiency = max(self._curve.number("y"), 0.01)
                dc_kw = kw / efficiency if kw > 0 else kw * efficiency
        if kw > 0:
            return (dc_kw + self._idling_kw) / self._efficiency[1]
        return min(dc_kw + self._idling_kw, 0.0) * self._efficiency[0]

    def lasts_s(self, kwh: float, kw: float) -> float:
        drain_kw = self.drain_kw(kw)
        left_kwh = kwh - (self.empty_kwh if drain_kw > 0 else self.full_kwh)
        if left_kwh * drain_kw > 0 and abs(left_kwh) > _LEAST_KWH:
            return 3600 * left_kwh / drain_kw
        return math.inf


class _Der:
    """One unit as the model states it. If it is `timed`, its `twin` is the same unit in the circuit that keeps time."""

    timed = False
    only_follows = True
    most_kw = 0.0
    state = _IDLING
    twin: Element

    def __init__(self, unit: Element) -> None:
        self.name = unit.full_name
        self.store = _Store(unit) if has_store(unit) else None
        self.shapes = {key: shape for key in self._shape_keys(unit) if (shape := unit.linked(key))}

    def _shape_keys(self, unit: Element) -> Sequence[str]:
        return _MODES

    def adopt(self, twin: Element) -> None:
        self.twin = twin
        twin.edit(phases=3, conn="wye", bus1="der", kv=115, model=1, vminpu=0.9, vmaxpu=1.1, enabled="yes")

    def prepare(self, level_kwh: float, state: int) -> None:
        """Put the twin in this state, before it is solved."""

    def order(self, level_kwh: float) -> _Order:
        """From the twin's solution, if it is timed."""
        raise NotImplementedError


class _Solar(_Der):
    def __init__(self, unit: Element) -> None:
        super().__init__(unit)
        self.timed = bool(self.shapes)
        self._panel_kw, self._warmth = unit.variable("PanelkW"), unit.variable("P_TFactor")
        kva = unit.number("kva")
        self._in_kw, self._out_kw = unit.number("%cutin") * kva / 100, unit.number("%cutout") * kva / 100
        self.most_kw = min(unit.number("irradiance") * unit.number("pmpp"), kva)

    def _shape_keys(self, unit: Element) -> Sequence[str]:
        return *_MODES, "tdaily", "tyearly", "tduty"

    def order(self, level_kwh: float) -> _Order:
        if not self.timed:
            return _Order(self._panel_kw, (), unsure=self._in_kw <= self._panel_kw < self._out_kw)
        variable = self.twin.variable
        kw = variable("PanelkW")
        # The temperature scales the panels' power as the irradiance does.
        irradiance = variable("Irradiance") * (variable("P_TFactor") / (self._warmth or math.inf))
        return _Order(kw, (("irradiance", irradiance),), unsure=(kw < self._in_kw) != (kw < self._out_kw))


class _Generator(_Der):
    def __init__(self, unit: Element) -> None:
        super().__init__(unit)
        self.dispatch = unit.text("dispmode") if unit.number("dispvalue") > 0 else "default"
        self.only_follows = self.dispatch == "default"
        self.timed = bool(self.shapes) or self.dispatch != "default"
        self._multiplier, self._kva = multiplier_of(unit), unit.number("kva")
        self._own_kvar = unit.number("kvar") if unit.integer("model") in _OWN_KVAR else None
        self.most_kw = unit.number("kw") * self._multiplier

    def adopt(self, twin: Element) -> None:
        super().adopt(twin)
        twin.edit(usefuel="no")
        if self._own_kvar is not None:  # Its kvar then shows whether it is dispatched, even at 0 kW.
            twin.edit(model=4, kvar=1)

    def order(self, level_kwh: float) -> _Order:
        if self.store and level_kwh == self.store.empty_kwh:
            return _Order(0.0, None)
        if not self.timed:
            return _Order(self.most_kw, ())
        kva = -self.twin.drawn_kva()
        if self._own_kvar is not None and kva.imag < 0.5:
            return _Order(0.0, None)
        # Rounded, so that the same order is the same case.
        kw, kvar = (round(part / self._multiplier, 5) for part in (kva.real, kva.imag))
        kvar = kvar if self._own_kvar is None else self._own_kvar
        return _Order(kva.real, (("dispvalue", 0.0), ("kva", self._kva), ("kw", kw), ("kvar", kvar)))


class _Battery(_Der):
    store: _Store

    def __init__(self, unit: Element, controlled: bool) -> None:
        super().__init__(unit)
        self.controlled, self.dispatch, self.state = controlled, unit.text("dispmode"), unit.integer("state")
        self.triggers = unit.number("chargetrigger"), unit.number("dischargetrigger")
        self.timed = self.dispatch == "follow" or (self.dispatch != "external" and any(self.triggers))
        self.timed &= not controlled
        self.only_follows = self.dispatch == "follow"
        self.rated_kw, self._own_kw = unit.number("kwrated"), _requested_kw(unit)
        self.most_kw = self.rated_kw if self.timed or controlled else self._own_kw
        hour = unit.number("timechargetrig")
        self.charges_at_s = 3600 * hour if self.timed and self.dispatch != "follow" and hour > 0 else None
        self.charging_kw = self.rated_kw * unit.number("%charge") / 100
        self.has_stated_state = bool(unit.order("state") or unit.order("kw"))

    def prepare(self, level_kwh: float, state: int) -> None:
        self.twin.edit(kwhstored=level_kwh, state=("idling", "discharging", "charging")[state])

    def order(self, level_kwh: float) -> _Order:
        empty, full = level_kwh == self.store.empty_kwh, level_kwh == self.store.full_kwh
        level = "kwhstored", level_kwh
        if self.controlled:  # It is taken to be asked for all that it has.
            return _Order(
                0.0 if empty else self.rated_kw, (level, ("kw", 0.0)) if empty or full else (level,)
            )
        kw = _requested_kw(self.twin) if self.timed else self._own_kw
        if empty if kw > 0 else full:
            kw = 0.0
        return _Order(
            kw, (("dispmode", "external"), level, ("kw", kw)), int(np.sign(kw)) if self.timed else 0
        )

    def fills_in_s(self, charging_kw: float) -> float:
        lasts_s = self.store.lasts_s(self.store.start_kwh, -charging_kw)
        return lasts_s if lasts_s < math.inf else 0.0


def _requested_kw(battery: Element) -> float:
    """Before the inverter's limits, which the power flow applies."""
    state = battery.integer("state")
    return state * battery.number("kwrated") * battery.number("%charge" if state < 0 else "%discharge") / 100


def _fleet(controller: Element, batteries: Sequence[Element]) -> list[str]:
    names = controller.texts("elementlist") or [battery.name for battery in batteries]
    return [f"storage.{name}" for name in names]


def _grid(shape: Element, start_s: float = 0.0) -> tuple[float, float]:
    """The seconds between a shape's changes, and the time of one. OpenDSS takes the nearest point of an even shape."""
    if (step_s := 3600 * shape.number("interval")) > 0:
        return step_s, step_s / 2 - start_s
    gaps_s = 3600 * np.diff(shape.numbers("hour"))
    step_s = float(gaps_s[gaps_s > 1e-3].min(initial=_CURVE_STEP_S))
    held = shape.kind == "loadshape" and shape.text("interpolation") == "edge"
    return step_s, (0.0 if held else step_s / 2) - start_s


class DerSchedule:
    """The DER of `engine`, which holds `script`'s model. Times are in seconds after midnight.

    `storage_kw` has a value for each battery and fuel tank: what its unit gives.
    """

    def __init__(self, engine: Engine, script: Script, controls: bool) -> None:
        elements, nodes = engine.elements(*GENERATORS), engine.node_names()
        self.names = [element.full_name for element in elements]
        self.buses = [element.bus(nodes) for element in elements]
        self.as_modelled: DerOutput = ((),) * len(elements)
        controllers = engine.elements("storagecontroller") if controls else []
        self._fleets = [(each, _fleet(each, engine.elements("storage"))) for each in controllers]
        controlled = {name for _, names in self._fleets for name in names}
        self._units = [
            _Battery(unit, unit.full_name in controlled) if unit.kind == "storage"
            else _Solar(unit) if unit.kind == "pvsystem" else _Generator(unit)
            for unit in elements
        ]  # fmt: skip
        self._stores = {index: unit.store for index, unit in enumerate(self._units) if unit.store}
        self._timed = [unit for unit in self._units if unit.timed]
        self._latches = any(isinstance(unit, _Battery) for unit in self._timed)
        # Those that only follow a shape, whose steps are its sampling. Any other change is a dispatch order.
        self.shaped = [unit.timed and bool(unit.shapes) and unit.only_follows for unit in self._units]
        self._dispatcher = controls and bool(engine.elements("gendispatcher"))
        # Each is the seconds between changes, and the time of one. Between them, no order changes.
        self._grids: set[tuple[float, float]] = set()
        self._grids |= {(_DAY_S, 3600 * each.number("timechargetrigger")) for each in controllers}
        self._borrowed: list[str] = []
        if self._timed:
            self._keep_time(script)
        self._orders = functools.lru_cache(_MOST_REMEMBERED)(self._work_out)

    def _keep_time(self, script: Script) -> None:
        """If the model names no mode, a unit that lacks the usual kind of shape follows whichever it has."""
        self._clock = clock = script.program.of_der().run()
        keys = {key.removeprefix("t") for unit in self._timed for key in unit.shapes}
        mode = script.mode or next((mode for mode in _MODES if mode in keys), "daily")
        timed = {unit.name: unit for unit in self._timed}
        for twin in clock.elements(*GENERATORS, enabled=False):
            if not (unit := timed.get(twin.full_name)):
                twin.disable()
                continue
            unit.adopt(twin)
            starts_s = {0.0} if twin.kind == "storage" else {0.0, 3600 * twin.number("dutystart")}
            for prefix in ("", "t"):
                tried = (mode, "daily") if script.mode else (mode, *_MODES)
                if key := next((prefix + each for each in tried if prefix + each in unit.shapes), ""):
                    self._grids |= {_grid(unit.shapes[key], start_s) for start_s in starts_s}
                    if not script.mode and key != prefix + mode:
                        twin.edit(**{prefix + mode: unit.shapes[key].name})
                    if not script.mode and key != prefix + "daily":
                        self._borrowed.append(f"{unit.name} ({key})")
            if isinstance(unit, _Battery) and unit.charges_at_s:
                self._grids |= {(_DAY_S, unit.charges_at_s), (_DAY_S, unit.charges_at_s + _TRIGGER_S)}
        dispatches = {unit.dispatch for unit in self._timed if isinstance(unit, _Generator | _Battery)}
        for dispatch, kind, option in (
            ("loadlevel", "loadshape", "defaultyearly" if mode == "yearly" else "defaultdaily"),
            ("price", "priceshape", "pricecurve"),
        ):
            if dispatch in dispatches:
                name = clock.option(option)
                self._grids |= {
                    _grid(each) for each in clock.elements(kind, enabled=False) if each.name == name
                }
        clock.command(f"set mode={mode}")
        clock.command(f"set stepsize={_TRIGGER_S} number=1 controlmode=off tolerance=1e-9")

    def __len__(self) -> int:
        return len(self._units)

    @property
    def most_kw(self) -> float:
        """Roughly, all that they can give."""
        return sum(max(unit.most_kw, 0.0) for unit in self._units)

    def start(self, time_s: float) -> DispatchState:
        """The model's own energies and states are those of the time at which a run starts."""
        kwh = tuple(store.start_kwh for store in self._stores.values())
        states = tuple(unit.state if unit.timed else _IDLING for unit in self._units)
        return DispatchState(kwh, states, time_s if self._latches else 0.0)

    def _span(self, time_s: float) -> tuple[float, float]:
        """The latest change at or before this time, and the next."""
        start_s, end_s = -_DAY_S, math.inf
        for step_s, first_s in self._grids:
            last_s = first_s + step_s * math.floor((time_s + 1e-7 - first_s) / step_s)
            start_s, end_s = max(start_s, last_s), min(end_s, last_s + step_s)
        return start_s, end_s

    def next_step(self, time_s: float) -> tuple[float, float]:
        """When a shape may next step, and the least time between the points of those that do then."""
        end_s = self._span(time_s)[1] if any(self.shaped) else math.inf
        if end_s == math.inf:
            return end_s, end_s
        stepping = (
            step_s for step_s, first_s in self._grids if abs(math.remainder(end_s - first_s, step_s)) < 1e-6
        )
        return end_s, min(stepping, default=math.inf)

    def _work_out(
        self, span: tuple[float, float], levels_kwh: tuple[float, ...], states: tuple[int, ...]
    ) -> list[_Order]:
        levels = dict(zip(self._stores, levels_kwh, strict=True))
        if self._timed:
            for index, unit in enumerate(self._units):
                if unit.timed:
                    unit.prepare(levels.get(index, 0.0), states[index])
            hour, seconds = divmod(max(sum(span) / 2, 0.0) if self._grids else 0.0, 3600)
            solution = self._clock.dss.Solution
            solution.Hour(int(hour))
            solution.Seconds(seconds - _TRIGGER_S)  # It takes a step, and then solves.
            solution.Solve()
        return [unit.order(levels.get(index, 0.0)) for index, unit in enumerate(self._units)]

    def _at(self, time_s: float, state: DispatchState) -> list[_Order]:
        levels, states = tuple(map(_Store.level_kwh, self._stores.values(), state.kwh)), state.states
        wanted = self._span(time_s)
        span = self._span(state.since_s) if self._latches else wanted
        while span < wanted:  # A trigger on the way leaves a battery in its state.
            states = tuple(order.state for order in self._orders(span, levels, states))
            span = self._span(span[1])
        return self._orders(wanted, levels, states)

    def output(
        self, time_s: float, state: DispatchState, off: Collection[int] = (), until_s: float | None = None
    ) -> DerOutput:
        """With `until_s`, the least that each can be counted on for, until then."""
        least = self._least(time_s, state, until_s)
        return tuple(None if index in off else order.setting for index, order in enumerate(least))

    def least_kw(self, time_s: float, state: DispatchState, until_s: float) -> list[float]:
        """The kW of that least output. A battery that charges has less than none."""
        least = zip(self._least(time_s, state, until_s), self._units, strict=True)
        return [0.0 if order.setting is None else min(order.kw, unit.most_kw) for order, unit in least]

    def _least(self, time_s: float, state: DispatchState, until_s: float | None) -> list[_Order]:
        least = orders = self._at(time_s, state)
        while until_s is not None:
            storage_kw = [orders[index].kw for index in self._stores]
            if time_s + (step_s := max(self.steady_s(time_s, state, storage_kw), 1e-6)) > until_s:
                break
            state, time_s = self.after(time_s, state, storage_kw, step_s), time_s + step_s
            orders = self._at(time_s, state)
            least = [new if new.kw <= old.kw else old for old, new in zip(least, orders, strict=True)]
        return least

    def steady_s(self, time_s: float, state: DispatchState, storage_kw: Sequence[float]) -> float:
        """How long until an order may change, or a store is empty or full."""
        lasts_s = map(_Store.lasts_s, self._stores.values(), state.kwh, storage_kw)
        return min([self._span(time_s)[1] - time_s, *lasts_s])

    def after(
        self, time_s: float, state: DispatchState, storage_kw: Sequence[float], seconds: float
    ) -> DispatchState:
        """The state so many seconds after `time_s`. In a dark island, `storage_kw` is empty."""
        if self._latches:
            states = tuple(order.state for order in self._at(time_s, state))
            state = state._replace(states=states, since_s=self._span(time_s)[0])
        if storage_kw:
            flows = zip(self._stores.values(), state.kwh, storage_kw, strict=True)
            state = state._replace(
                kwh=tuple(kwh - store.drain_kw(kw) * seconds / 3600 for store, kwh, kw in flows)
            )
        return state

    def diagnostics_at_start(self, time_s: float) -> Iterator[Diagnostic]:
        message = (
            "with no Set Mode, shapes that are not daily are followed from their own start, plus start_time"
        )
        yield from naming("shape-not-daily", message, self._borrowed)
        charging = [
            unit.name
            for unit in self._timed
            if isinstance(unit, _Battery) and unit.charges_at_s and not (unit.has_stated_state or unit.triggers[0])
            and _TRIGGER_S <= time_s - unit.charges_at_s < unit.fills_in_s(unit.charging_kw)
        ]  # fmt: skip
        message = (
            "storage that began to charge at its TimeChargeTrig may still be charging at start_time; "
            "give its state, or timechargetrig=-1"
        )
        yield from naming("charging-since-trigger", message, charging, *POWER_FLOW_CHECKS)
        if self._dispatcher:
            message = "generators that follow a shape or a dispatch mode do not also follow the GenDispatcher"
            shaped = [unit.name for unit in self._timed if isinstance(unit, _Generator)]
            yield from naming("dispatcher-and-shape", message, shaped, *POWER_FLOW_CHECKS)

    def diagnostics_at(self, time_s: float, state: DispatchState) -> Iterator[Diagnostic]:
        """What cannot be vouched for in the output at this time."""
        unsure = [
            name for name, order in zip(self.names, self._at(time_s, state), strict=True) if order.unsure
        ]
        message = "PV between its %CutIn and its %CutOut may be on or off; make the two equal"
        yield from naming("cut-in-band", message, unsure, *POWER_FLOW_CHECKS)
        for controller, names in self._fleets:
            hour, rate = controller.number("timechargetrigger"), controller.number("%ratecharge") / 100
            if hour > 0 and controller.text("modecharge") == "time":
                fleet = [unit for unit in self._units if unit.name in names and isinstance(unit, _Battery)]
                charges_s = max([_TRIGGER_S, *(unit.fills_in_s(rate * unit.rated_kw) for unit in fleet)])
                if time_s >= 3600 * hour and (time_s - 3600 * hour) % _DAY_S < charges_s:
                    message = "charging from a StorageController's TimeChargeTrigger is not represented; set it to -1"
                    yield from naming("timed-charging", message, [controller.full_name], *POWER_FLOW_CHECKS)
