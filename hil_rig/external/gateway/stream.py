"""A link's samples, checked and measured. A sample holds until the next, so each is handed on when that has come."""

import numpy as np

from bridge import BridgeError, SetupError
from bridge.links.link import Band
from hil_rig.arrays import Floats
from hil_rig.errors import InputError, RunError
from hil_rig.external.gateway.links import Simulator
from hil_rig.external.gateway.measuring import Measuring, not_rms
from hil_rig.external.gateway.signal_map import SignalMap
from hil_rig.external.monitor import Times
from hil_rig.record.schema import Header


class NotRms(RunError):
    """What was seen of this iteration means nothing."""


class Stream:
    def __init__(self, simulator: Simulator, signals: SignalMap, measuring: Measuring) -> None:
        self._signals, self._measuring = signals, measuring
        self._used = [slot for slot in signals.inputs if slot.signal.quantity != "unused"]
        self._gaps = self._longest_gap_ns = 0
        # The newest sample, which has not been handed on, and its time.
        self.latest: Floats | None = None
        self.now_ns = 0
        # What cut the run short, kept until the iteration that it fell in is recorded.
        self.ending: BaseException | None = None
        try:
            self._link = simulator.open(signals)
        except BridgeError as error:
            raise (InputError if isinstance(error, SetupError) else RunError)(str(error)) from None

    def advance(self, outputs: Floats, until_ns: int, band: Band | None) -> tuple[Times, Floats]:
        """Returns the instants between the samples whose time is over, and those. The start-up has no `band`."""
        try:
            times_ns, values = self._link.advance(outputs, until_ns, band or Band())
        except BridgeError as error:
            raise RunError(str(error)) from None
        if not np.isfinite(values).all():
            rows, columns = np.nonzero(~np.isfinite(values[:, [slot.position for slot in self._used]]))
            if len(rows):
                row, slot = rows[0], self._used[columns[0]]
                value = str(values[row, slot.position]).replace("nan", "NaN")
                self.ending = RunError(sent(value, slot, int(times_ns[row])))
                times_ns, values = times_ns[: row + 1], values[: row + 1]
        values = self._measuring.measure(times_ns, values)
        if band and (wave := self._measuring.stray_wave(times_ns, values)):
            raise NotRms(not_rms(wave))
        before_ns, before = (
            (int(times_ns[0]), values[0]) if self.latest is None else (self.now_ns, self.latest)
        )
        self.now_ns, self.latest = int(times_ns[-1]), values[-1]
        edges_ns, held = np.concatenate(([before_ns], times_ns)), np.concatenate((before[None], values[:-1]))
        if self.now_ns - before_ns > (len(values) + 0.5) * self._signals.step_ns:
            self._across_gaps(np.diff(edges_ns), held, values)
        return edges_ns, held

    def close(self, header: Header, broken: bool) -> None:
        header.counters.update({f"{kind}_frames": count for kind, count in self._link.discarded().items()})
        if self._gaps:
            header.warnings.append(
                f"frames were lost, or came less often than step_s: {self._gaps:,} gaps, "
                f"the longest of {self._longest_gap_ns / 1e6:,.1f} ms"
            )
        try:
            if not broken and (doubt := self._link.doubt() or self._measuring.doubt()):
                header.inconclusive.update(voltage=doubt, trip=doubt)
                if self._measuring.columns.frequency:
                    header.inconclusive["frequency"] = doubt
        finally:
            self._link.close(finished=not broken)

    def _across_gaps(self, durations_ns: Times, held: Floats, following: Floats) -> None:
        """Where frames were lost, a sag may have begun with the first of them: take the worse voltage."""
        gaps, voltages = durations_ns > 1.5 * self._signals.step_ns, self._measuring.columns.rms
        self._gaps += int(gaps.sum())
        self._longest_gap_ns = max(self._longest_gap_ns, int(durations_ns.max()))
        before, after = held[:, voltages], following[:, voltages]
        np.copyto(before, after, where=gaps[:, None] & (abs(after - 1) > abs(before - 1)))


def sent(value: str, signal: object, time_ns: int) -> str:
    return f"at {time_ns / 1e9:g} s the simulator sent {value} as {signal}"
