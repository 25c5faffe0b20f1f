"""The island at one instant, in plain OpenDSS."""

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

ROOT3 = math.sqrt(3)
TAP_PU = 0.00625
VOLTAGE_STEPS = 100
# Under this a unit gives nothing: "cease to energize", or Category III's "momentary cessation".
# The 2003 edition asks for no ride-through, so a unit may stop as soon as its voltage is abnormal.
CEASES_PU = {"I": 0.50, "II": 0.30, "III": 0.50, "2003": 0.88}


class NoSolutionError(Exception):
    pass


class Switches(NamedTuple):
    """All that a power flow depends on, but for the source's voltage."""

    served: tuple[bool, ...]
    positions: tuple[int, ...]  # For each control: a tap, or 1 for a capacitor that is in.
    slot: int = 0  # Of the daily shape.
    spent: frozenset[int] = frozenset()
    ceased: frozenset[int] = frozenset()


class Flow(NamedTuple):
    amps: float  # Of the source's worst phase.
    source_kva: complex
    generators_pu: list[tuple[float, float]]  # The lowest and highest at each unit, and last at the source.
    lowest_pu: float
    highest_pu: float
    loading: float
    units_kw: list[float]
    controls_v: list[float]


@cache
def engine():
    import opendssdirect

    return opendssdirect.NewContext()


class Island:
    """Only the newest can be used, since all share one engine."""

    def __init__(self, case):
        self.case, self.dss = case, engine()
        self.flow, self.limited = cache(self._flow), cache(self._limited)
        self._set = None
        for line in [*case.model(), "Set maxiterations=300 maxcontroliter=200 tolerance=1e-8", "Solve"]:
            self.dss.Text.Command(line)
        self._nominal_pu = self.dss.Vsources.PU()
        self._replaced = sorted({customer.load for customer in case.customers})
        for load in (case.loads[n] for n in self._replaced):
            start = f"New Load.{load.name} {load.wiring}" if load.point else f"Edit Load.{load.name}"
            self.dss.Text.Command(f"{start} model=1 vminpu={case.knee_pu} vlowpu=0 vmaxpu=1.2 {load.stated}")

        # Before the first event the controls have had all the time that they need.
        served = (case.start_on,) * len(case.customers)
        slot = self.slot(0)
        self._connect(served)
        self.dss.Text.Command("Set mode=daily controlmode=static")
        self._set_hour(slot)
        self.dss.Solution.SolveSnap()
        self.start = Switches(served, tuple(map(self._position, case.controls)), slot)
        self.dss.Text.Command("Set controlmode=off")

    def slot(self, time_ms):
        """OpenDSS takes a shape's nearest point."""
        step_ms = self.case.shape_ms
        return (self.case.start_minute * 60_000 + time_ms + step_ms // 2) // step_ms if step_ms else 0

    def _limited(self, switches, scale, capacity_kva):
        """Move the source's voltage from `scale`: down while its current is past the limit, or else up until it is."""
        limit_amps = self.case.overload * capacity_kva / (ROOT3 * self.case.kv["plant"])

        def at(scale):
            there = self._cease(switches, scale)
            return there, self.flow(there, scale).amps > limit_amps

        switches, falling = at(scale)
        while falling or scale < 1:
            steps = scale * VOLTAGE_STEPS
            beyond = (
                math.ceil(steps - 1e-9) - 1 if falling else math.floor(steps + 1e-9) + 1
            ) / VOLTAGE_STEPS
            if beyond <= 0:
                raise NoSolutionError("the current fits at no voltage")
            if at(beyond) != (switches, falling):  # Find the first thing that happens within this step.
                for _ in range(10):
                    middle = (scale + beyond) / 2
                    scale, beyond = (middle, beyond) if at(middle) == (switches, falling) else (scale, middle)
            there, over = at(beyond)
            if over and not falling:
                break
            switches, scale = there, beyond
            if falling and not over:
                break
        return switches, scale

    def _cease(self, switches, scale):
        """A unit that would go on and off for ever is off."""
        seen = []
        while switches.ceased not in seen:
            seen.append(switches.ceased)
            units_pu = self.flow(switches, scale).generators_pu[:-1]
            low = frozenset(n for n, (pu, _) in enumerate(units_pu) if pu < CEASES_PU[self.case.category])
            switches = switches._replace(ceased=low)
        return switches._replace(ceased=frozenset().union(*seen[seen.index(switches.ceased) :]))

    def _flow(self, switches, scale):
        case, dss = self.case, self.dss
        if switches != self._set:
            self._apply(switches)
        dss.Vsources.PU(self._nominal_pu * scale)
        dss.Solution.SolveSnap()
        parts = dss.Circuit.AllBusVolts()
        if not dss.Solution.Converged() or not math.isfinite(sum(parts)):
            dss.YMatrix.SolutionInitialized(False)
            raise NoSolutionError(f"no power flow at {scale:.4f} of the source's voltage")
        volts = {bus: {} for bus in case.kv}
        for name, real, imaginary in zip(dss.Circuit.AllNodeNames(), parts[::2], parts[1::2], strict=True):
            bus, phase = name.split(".")
            volts[bus][int(phase)] = complex(real, imaginary)

        def applicable(bus, phases=None):
            to_ground = [volts[bus][phase] / (1000 * case.kv[bus]) for phase in phases or volts[bus]]
            pu = [abs(v) * ROOT3 for v in to_ground] + [abs(a - b) for a, b in combinations(to_ground, 2)]
            return min(pu), max(pu)

        judged = [applicable(bus) for bus in {"plant", *(each.bus for each in case.loads + case.units)}]
        return Flow(
            amps=self._amps("Vsource.source", 1),
            source_kva=-complex(*dss.Circuit.TotalPower()),
            generators_pu=[*(applicable(unit.bus, unit.phases) for unit in case.units), applicable("plant")],
            lowest_pu=min(low for low, _ in judged),
            highest_pu=max(high for _, high in judged),
            loading=max((self._amps(name, end) / amps for name, end, amps in case.ratings), default=0.0),
            units_kw=[
                self._given_kw(unit) if unit.battery and n not in switches.ceased else 0.0
                for n, unit in enumerate(case.units)
            ],
            controls_v=[abs(volts[control.bus][1]) for control in case.controls],
        )

    def _apply(self, switches):
        command = self.dss.Text.Command
        self._connect(switches.served)
        self._set_hour(switches.slot)
        for control, position in zip(self.case.controls, switches.positions, strict=True):
            if control.repeat_ms:
                command(f"Edit {control.element} wdg=2 tap={1 + TAP_PU * position}")
            else:
                command(f"Edit {control.element} states=[{position}]")
                command(f"{'Close' if position else 'Open'} {control.element} 1")
        for n, unit in enumerate(self.case.units):
            if unit.battery:
                working = "charging" if unit.battery.charging else "discharging"
                command(f"Edit {unit.element} state={'idling' if n in switches.spent else working}")
            command(f"Edit {unit.element} enabled={n not in switches.ceased}")
        self._set = switches

    def _connect(self, served):
        for n in self._replaced:
            on = [c for c, is_on in zip(self.case.customers, served, strict=True) if is_on and c.load == n]
            kw, kvar = sum(c.kw for c in on), sum(c.kvar for c in on)
            self.dss.Text.Command(f"Edit Load.{self.case.loads[n].name} kw={kw} kvar={kvar}")

    def _set_hour(self, slot):
        self.dss.Solution.DblHour(slot * (self.case.shape_ms or 0) / 3.6e6)

    def _position(self, control):
        name = control.element.split(".")[1]
        if control.repeat_ms:
            self.dss.Transformers.Name(name)
            self.dss.Transformers.Wdg(2)
            return round((self.dss.Transformers.Tap() - 1) / TAP_PU)
        self.dss.Capacitors.Name(name)
        return self.dss.Capacitors.States()[0]

    def _amps(self, element, terminal):
        self.dss.Circuit.SetActiveElement(element)
        active = self.dss.CktElement
        first = (terminal - 1) * active.NumConductors()
        return max(active.CurrentsMagAng()[::2][first : first + active.NumPhases()])

    def _given_kw(self, unit):
        self.dss.Circuit.SetActiveElement(unit.element)
        return -sum(self.dss.CktElement.Powers()[::2])
