"""The signal map at work: the simulator's values in our units, and our state in its."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bridge.links.link import Clock
from bridge.links.pscad import Dimensions
from hil_rig.arrays import Floats
from hil_rig.errors import InputError, RunError
from hil_rig.scenario.customers import Customers
from hil_rig.scenario.equipment import LinkSettings, Signal

if TYPE_CHECKING:
    from hil_rig.scenario.load import Load

_KVA = {"VA": 1e-3, "kVA": 1.0, "MVA": 1e3}
_KW = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
_KVAR = {"var": 1e-3, "kvar": 1.0, "Mvar": 1e3}
# What one of each unit is in ours: kVA, kW, kvar, Hz and nanoseconds. `base` and `step_s` supply the rest.
_FROM_SIMULATOR: dict[str, dict[str, float]] = {
    "capacity": _KVA,
    "voltage": {"pu": 1.0, "V": 1.0, "kV": 1.0},
    "frequency": {"Hz": 1.0, "rad/s": 1 / math.tau, "pu": 1.0},
    "source_p": _KW,
    "source_q": _KVAR,
    "time": {"s": 1e9, "ms": 1e6, "us": 1e3, "steps": 1.0},
    "unused": {"": 1.0},
}
_TO_SIMULATOR: dict[str, dict[str, float]] = {
    "p": _KW,
    "q": _KVAR,
    "switches": {"": 1.0},
    "unused": {"": 1.0},
}
_FLOAT32_BITS = 24


class Slot(NamedTuple):
    """A signal in its place: `position` counts from 0 across the channels, `element` from 1 within one."""

    signal: Signal
    channel: int
    element: int
    position: int
    width: int
    scale: float
    # The customers whose switch states it carries.
    rows: range

    @property
    def bus(self) -> str:
        return self.signal.bus or "the source"

    def __str__(self) -> str:
        at_bus = f" at {self.signal.bus}" if self.signal.bus else ""
        return f"{self.signal.quantity}{at_bus} (channel {self.channel}, element {self.element})"


class SignalMap:
    def __init__(self, link: LinkSettings, customers: Customers) -> None:
        self._link = link
        self._customers = customers
        self.step_ns = round(link.step_s * 1e9)
        numbers = [channel.id for channel in link.channels]
        if len(set(numbers)) < len(numbers):
            raise InputError("[link]: two channels have the same id")
        self.inputs = list(self._place("from_simulator", _FROM_SIMULATOR))
        self.outputs = list(self._place("to_simulator", _TO_SIMULATOR))
        self._output_size = sum(slot.width for slot in self.outputs)

        capacity, clock = self._only("capacity"), self._only("time")
        if capacity is None:
            raise InputError("[link]: from_simulator needs a capacity")
        self.capacity = capacity
        self.clock = clock and Clock(
            clock.position, clock.scale, clock.signal.unit.strip().lower() == "steps"
        )
        self.voltages = [slot for slot in self.inputs if slot.signal.quantity == "voltage"]
        self.frequencies = [slot for slot in self.inputs if slot.signal.quantity == "frequency"]
        source_p, source_q = self._only("source_p"), self._only("source_q")
        if (source_p is None) != (source_q is None):
            raise InputError("[link]: source_p and source_q go together, since the capacity is in kVA")
        self.source = (source_p, source_q) if source_p and source_q else None

        self.switches = [slot for slot in self.outputs if slot.signal.quantity == "switches"]
        self._powers = [slot for slot in self.outputs if slot.signal.quantity in ("p", "q")]
        self._buses = {slot.position: self._buses_of(slot) for slot in self.outputs if slot.signal.bus}
        if link.arrangement == "source":
            self._check_source()
        self._check_everyone_is_switched()

    def dimensions(self) -> list[Dimensions]:
        return [
            Dimensions(
                channel.id,
                len(channel.from_simulator),
                sum(slot.width for slot in self.outputs if slot.channel == channel.id),
            )
            for channel in self._link.channels
        ]

    def integers(self) -> tuple[list[bool], list[bool]]:
        """Whether each position from the simulator, and each to it, is an int32."""
        received, sent = (
            [slot.signal.integer for slot in slots for _ in range(slot.width)]
            for slots in (self.inputs, self.outputs)
        )
        return received, sent

    def values_for(self, load: "Load") -> Floats:
        """What to send for this load, with the customers' own demand as P and Q."""
        values, served = np.zeros(self._output_size), load.served
        for slot in self._powers:
            by_bus = load.p_kw if slot.signal.quantity == "p" else load.q_kvar
            values[slot.position] = by_bus[self._buses.get(slot.position, slice(None))].sum() / slot.scale
        if self.switches and served.dtype != bool and (served % 1).any():
            raise RunError("the controller served a fraction of a load, and a switch is on or off")
        for slot in self.switches:
            bits = np.zeros((slot.width, slot.signal.bits))
            bits.flat[: len(slot.rows)] = served[slot.rows.start : slot.rows.stop]
            words = bits @ 2.0 ** np.arange(slot.signal.bits)
            if slot.signal.integer:  # The 32nd bit of an int32 is its sign.
                words[words >= 2**31] -= 2**32
            values[slot.position : slot.position + slot.width] = words
        return values

    def set_totals(self, values: Floats, p_kw: float, q_kvar: float) -> None:
        """Put what a solved feeder draws in place of its customers' demand."""
        for slot in self._powers:
            values[slot.position] = (p_kw if slot.signal.quantity == "p" else q_kvar) / slot.scale

    def _place(self, direction: str, units: dict[str, dict[str, float]]) -> Iterator[Slot]:
        position = switched = 0
        for channel in self._link.channels:
            element = 1
            for number, signal in enumerate(getattr(channel, direction), 1):
                try:
                    scale = self._scale(signal, units)
                    rows = self._rows(signal, switched)
                except ValueError as error:
                    raise InputError(f"[link] channel {channel.id}, {direction} {number}: {error}") from None
                width = signal.count or -(-len(rows) // signal.bits) or 1
                yield Slot(signal, channel.id, element, position, width, scale, rows)
                position, element, switched = position + width, element + width, switched + len(rows)

    def _scale(self, signal: Signal, units: dict[str, dict[str, float]]) -> float:
        quantity = signal.quantity
        if quantity not in units:
            raise ValueError(f"{quantity} does not go this way (these do: {', '.join(units)})")
        # No two units differ in case alone: nobody means milliwatts here.
        unit = next((unit for unit in units[quantity] if unit.lower() == signal.unit.strip().lower()), None)
        if unit is None:
            known = ", ".join(units[quantity]) or "none"
            raise ValueError(f'"{signal.unit}" is not a unit of {quantity} (its units: {known})')
        if quantity != "voltage" and (signal.wave or not signal.generator):
            raise ValueError("only a voltage takes wave and generator")
        if (signal.base is not None) != (unit in ("V", "kV")) and not (signal.wave and signal.base):
            raise ValueError("a voltage in V or kV needs base, the value of 1 pu, and nothing else takes one")
        if signal.bus and quantity not in ("voltage", "frequency", "p", "q"):
            raise ValueError(f"{quantity} takes no bus")
        if signal.integer and not self._link.udp:
            raise ValueError("every value of PSCAD's is a float64, so none can be an integer")
        if signal.base:
            return 1 / signal.base
        if quantity == "frequency" and unit != "pu":
            return units[quantity][unit] / self._link.nominal_hz
        return self.step_ns if unit == "steps" else units[quantity][unit]

    def _rows(self, signal: Signal, first: int) -> range:
        if signal.quantity != "switches":
            if signal.count or signal.bits > 1:
                raise ValueError("only switches take count and bits")
            return range(0)
        udp = self._link.udp
        if udp and udp.frame != "opal-rt" and not signal.integer and signal.bits > _FLOAT32_BITS:
            raise ValueError(f"a float32 holds only {_FLOAT32_BITS} bits exactly; set integer = true")
        rows = range(first, len(self._customers))
        return rows[: signal.count * signal.bits] if signal.count else rows

    def _only(self, quantity: str) -> Slot | None:
        slots = [slot for slot in self.inputs if slot.signal.quantity == quantity]
        if len(slots) > 1:
            raise InputError(f"[link]: from_simulator has {quantity} more than once")
        return slots[0] if slots else None

    def _buses_of(self, slot: Slot) -> list[int]:
        """The entries of the customers' bus column that it sums. A bus includes its phases."""
        buses, name = self._customers.buses, str(slot.signal.bus).casefold()
        found = [at for at, bus in enumerate(buses) if f"{bus.casefold()}.".startswith(f"{name}.")]
        if not found:
            known = ", ".join(buses[:8]) + (", ..." if len(buses) > 8 else "")
            raise InputError(f"[link]: {slot}: no customer is on that bus (theirs: {known})")
        return found

    def _check_source(self) -> None:
        sent = {slot.signal.quantity for slot in self._powers}
        if len(self.voltages) != 1 or self.source or self._buses or not {"p", "q"} <= sent:
            raise InputError(
                '[link]: in the arrangement "source" the simulator sends one voltage and no source_p, and '
                "receives p and q with no bus"
            )

    def _check_everyone_is_switched(self) -> None:
        """A load that the simulator never hears of would make any decision look good."""
        customers = self._customers
        if self.switches:
            carried = sum(len(slot.rows) for slot in self.switches)
            if carried < len(customers):
                named = "breakers" if customers.breakers else "customers"
                raise InputError(f"[link]: the switches carry {carried:,} of {len(customers):,} {named}")
            return
        customers = customers.by_load
        for quantity, demand in (("p", customers.p_kw), ("q", customers.q_kvar)):
            slots = [slot for slot in self.outputs if slot.signal.quantity == quantity]
            if any(not slot.signal.bus for slot in slots):
                continue
            unsent = demand != 0
            if slots:
                assert customers.bus_index is not None
                sent = [at for slot in slots for at in self._buses[slot.position]]
                unsent &= ~np.isin(customers.bus_index, sent)
            if unsent.any():
                row = int(unsent.argmax())
                on = "" if customers.bus_index is None else f" on {customers.buses[customers.bus_index[row]]}"
                raise InputError(
                    f"[link]: to_simulator has neither switches nor a {quantity} that includes customer "
                    f'"{customers.ids[row]}"{on}'
                )
