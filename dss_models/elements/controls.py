"""The regulators and switched capacitors of one engine: where they stand, and how long they take to move."""

from collections.abc import Collection
from typing import NamedTuple

from dss_models.engine import Element, Engine

# Regulators' taps, then capacitors' steps.
Positions = tuple[tuple[float, ...], ...]


class Move(NamedTuple):
    """One step of one device, which its control makes after wanting to for `delay_s`."""

    position: tuple[float, ...]
    rising: bool
    delay_s: float
    # For a further step the same way; and how long a bank that has opened must stay open.
    again_s: float
    dead_s: float = 0.0


class Controls:
    """Unless `switching`, they are turned off, and the devices stay where `move_to` puts them."""

    def __init__(self, engine: Engine, enabled: bool, switching: bool) -> None:
        self._engine, self._switching = engine, switching
        # The indices of the devices that are open or dead. Their positions are only noted, for their return.
        self._out: set[int] = set()
        self._pairs: list[tuple[Element, Element]] = []
        self._dead_s: list[float] = []
        for control in engine.elements("regcontrol", "capcontrol") if enabled else []:
            bank = control.kind == "capcontrol"
            if device := control.linked("capacitor" if bank else "transformer"):
                self._pairs.append((control, device))
                self._dead_s.append(control.number("deadtime") if bank else 0.0)
            if not switching:
                control.disable()
            elif bank:  # A bank's memory of when it opened would differ from one copy to another.
                control.edit(deadtime=0)
        self.read_positions()

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def read_positions(self) -> None:
        """After the controls may have acted."""
        self.positions: Positions = tuple(
            self.positions[index]
            if index in self._out
            else (not device.is_open(1), *device.integers("states"))
            if device.kind == "capacitor"
            else tuple(round(tap, 12) for tap in device.numbers("taps"))
            for index, (_, device) in enumerate(self._pairs)
        )

    def move_to(self, positions: Positions) -> None:
        if positions == self.positions:
            return
        for index, (wanted, present) in enumerate(zip(positions, self.positions, strict=True)):
            if wanted != present and index not in self._out:
                self._place(index, wanted)
        self.positions = positions

    def _place(self, index: int, position: tuple[float, ...]) -> None:
        device = self._pairs[index][1]
        if device.kind == "capacitor":
            device.edit(states=list(position[1:]))
            device.switch(closed=bool(position[0]))
        else:
            device.edit(taps=list(position))

    def take_out(self, names: Collection[str]) -> None:
        """Once these are opened: a control would run a dead regulator to its last tap, and close a lost bank."""
        out = {index for index, (_, device) in enumerate(self._pairs) if device.full_name in names}
        for index in out ^ self._out:
            if self._switching:
                self._pairs[index][0].active().Enabled(index not in out)
            if index not in out:
                self._place(index, self.positions[index])
        self._out = out

    def wanted(self) -> dict[int, Move]:
        """What each control would do about the engine's present solution, by its index in the positions."""
        before, dss = self.positions, self._engine.dss
        dss.Solution.SampleControlDevices()
        if not dss.CtrlQueue.QueueSize():
            return {}
        dss.CtrlQueue.DoAllQueue()
        self.read_positions()
        after = self.positions
        self.move_to(before)
        return {
            index: self._move(index, old, new)
            for index, (old, new) in enumerate(zip(before, after, strict=True))
            if old != new
        }

    def _move(self, index: int, old: tuple[float, ...], new: tuple[float, ...]) -> Move:
        control, device = self._pairs[index]
        rising = sum(new) > sum(old)
        if device.kind == "capacitor":
            delay_s = control.number("delay" if rising else "delayoff")
            return Move(new, rising, delay_s, delay_s, self._dead_s[index])
        # OpenDSS has taken several taps at once, as it does when it keeps no time.
        step = (device.number("maxtap") - device.number("mintap")) / device.integer("numtaps")
        taps = tuple(
            round(was + min(max(now - was, -step), step), 12) for was, now in zip(old, new, strict=True)
        )
        return Move(taps, rising, control.number("delay"), control.number("tapdelay"))
