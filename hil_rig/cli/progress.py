"""One line of progress on a terminal. It is drawn by the loop between iterations, never by a thread."""

import logging
import time
from collections.abc import Callable
from typing import Self

from hil_rig.cli.output import StatusLine, note, plain, warn
from hil_rig.experiment.launcher import Observer
from hil_rig.record.schema import Header, Row

_REDRAW_S = 0.1
# Opening a large model is slow, so it logs each of its stages.
_LOGGER = logging.getLogger("dss_models")


class _Stages(logging.Handler):
    def __init__(self, draw: Callable[[str], None]) -> None:
        super().__init__()
        self._draw, self._start_s = draw, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self._draw(plain(f"starting, {time.monotonic() - self._start_s:.0f} s: {record.getMessage()}"))


class Progress(Observer):
    def __init__(self) -> None:
        self.warned: list[str] = []
        line = StatusLine()
        self._shown, self._draw = line.shown, line.draw
        self._drawn_s = 0.0
        self._planned = ""
        self._failed = 0
        self._slowest_ms = 0.0
        self._stages = _Stages(self._draw)

    def __enter__(self) -> Self:
        self._draw("starting the controller and the plant (the first run compiles for a few seconds)")
        _LOGGER.setLevel(logging.INFO)
        _LOGGER.addHandler(self._stages)
        return self

    def __exit__(self, *exception: object) -> None:
        self._started()

    def _started(self) -> None:
        _LOGGER.setLevel(logging.NOTSET)
        _LOGGER.removeHandler(self._stages)
        self._draw("")

    def begin(self, header: Header) -> None:
        self._started()
        self._planned = f" of {header.planned_iterations:,}" if header.planned_iterations else ""
        for line in header.notes:
            note(line)
        self.warned = list(header.warnings)
        for warning in self.warned:
            warn(warning)

    def progress(self, rows: list[Row]) -> None:
        if not self._shown:
            return
        times_ms = sorted(row.round_trip_ms for row in rows)
        self._failed += sum(row.failed != 0 for row in rows)
        self._slowest_ms = max(self._slowest_ms, times_ms[-1])
        if time.monotonic() - self._drawn_s >= _REDRAW_S:
            self._drawn_s = time.monotonic()
            self._draw(
                f"{rows[-1].iteration:,}{self._planned}  failed {self._failed:,}  "
                f"round trip {times_ms[len(rows) // 2]:.3f} ms, slowest {self._slowest_ms:.3f} ms"
            )
