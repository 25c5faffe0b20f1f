"""A trace in a COMTRADE record (IEEE C37.111, 1991 to 2013).

The `comtrade` library decodes it. That library fills a file that is cut off with zeros, and stops reading one
that is too long, so the data's size is checked here first.
"""

import io
import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import comtrade
import numpy as np

from dss_models.diagnostics import inconclusive
from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.tables import diagnostics
from hil_rig.tables.header import listing
from hil_rig.tables.headings import key
from hil_rig.tables.text import as_utf8, decoded, read_bytes
from hil_rig.tables.traces.channels import TO_KV, TO_PU, ChannelValues, TraceChannel, TraceFile, in_any_case

_ANALOG_BYTES = {"BINARY": 2, "BINARY32": 4, "FLOAT32": 4}
_SECTION = re.compile(rb"(?im)^(?:\xef\xbb\xbf)?--- *file type: *(\w+)[^\n]*---[ \t\r]*\n")
_DATE = re.compile(r"(?m)^ *[0-9]{1,4}[/.-][0-9]{1,2}[/.-][0-9]{2,4} *(?=,\s*[0-9]+:)")
_NO_STAMP = 0xFFFFFFFF
_CLIPPED_S = 0.001


class _Record(NamedTuple):
    text: str
    cfg: Any
    # The file of the samples, and those, unless they are still to be read.
    data_path: Path
    data: bytes | None


def open_comtrade(path: Path, encoding: str | None) -> TraceFile:
    """`path` is a .cfg or a .cff."""
    content, data, data_path = read_bytes(path), None, in_any_case(path.with_suffix(".dat"))
    if path.suffix.lower() == ".cff":
        content, data = _sections(path, content)
        data_path = path
    # The dates are not used, and recorders disagree on whether the day or the month comes first.
    text = _DATE.sub("01/01/2000", decoded(content, path, encoding)).rstrip() + "\n"
    cfg = _configuration(path, text)
    channels = [_channel(number, each) for number, each in enumerate(cfg.analog_channels, start=1)]
    read = partial(_read, _Record(text, cfg, data_path, data))
    return TraceFile(path, channels, read, nominal_hz=cfg.frequency if cfg.frequency in (50, 60) else None)


def _channel(number: int, stated: Any) -> TraceChannel:
    neutral = stated.ph.upper() == "N" and key(stated.uu) in TO_KV
    other = neutral or key(stated.uu) not in (*TO_KV, *TO_PU, "hz", "")
    return TraceChannel(number, stated.name, stated.ccbm, stated.uu, other)


def _sections(path: Path, content: bytes) -> tuple[bytes, bytes]:
    """The configuration and the data of a .cff. The data come last, and may be binary."""
    configuration, before = None, None
    for mark in _SECTION.finditer(content):
        if before and before[1].upper() == b"CFG":
            configuration = content[before.end() : mark.start()]
        if mark[1].upper() == b"DAT" and configuration:
            return configuration, content[mark.end() :]
        before = mark
    raise InputError(f"{path}: no CFG section followed by a DAT section; is this COMTRADE file cut off?")


def _configuration(path: Path, text: str) -> Any:
    # The library would set aside room for any count.
    counts = re.match(r"[^\n]*,[^\n]*\n *([0-9]+) *, *([0-9]+) *A *, *([0-9]+) *D", text, re.IGNORECASE)
    if not counts:
        raise InputError(
            f"{path}: not a COMTRADE configuration, whose line 2 counts the channels, as in 4,3A,1D"
        )
    total, analog, status = map(int, counts.groups())
    if total != analog + status:
        raise InputError(
            f"{path}, line 2: {analog} analog and {status} status channels are not {total} in all"
        )
    rows = text.splitlines()
    listed = next((n for n, row in enumerate(rows[2:]) if "," not in row), None)
    if listed is None:
        raise InputError(f"{path}: the configuration is cut off at line {len(rows)}, among its channels")
    if listed != total:
        raise InputError(f"{path}: line 2 counts {total} channels, and {listed} are listed")
    lines, cfg = io.StringIO(text), comtrade.Cfg(ignore_warnings=True)
    try:
        cfg.read(lines)
    except (ValueError, TypeError, OverflowError):
        line = text.count("\n", 0, lines.tell())
        cut = ", or the file is cut off there" if line == len(rows) else ""
        raise InputError(
            f'{path}, line {line}: "{rows[line - 1][:80]}" is not what COMTRADE has there{cut}'
        ) from None
    if not cfg.ft:
        raise InputError(
            f"{path}: the configuration is cut off at line {len(rows)}, before the data's format"
        )
    if cfg.ft.upper() not in ("ASCII", *_ANALOG_BYTES):
        raise InputError(f'{path}: the data format "{cfg.ft[:80]}" is not ASCII, {", ".join(_ANALOG_BYTES)}')
    ends = [0, *(end for _, end in cfg.sample_rates)]
    if len(ends) < 2 or (np.diff(ends) <= 0).any():
        raise InputError(f"{path}: the last samples of its rates, {ends[1:]}, do not count up from 1")
    if not cfg.timestamp_critical and not all(0 < rate < math.inf for rate, _ in cfg.sample_rates):
        raise InputError(f"{path}: a sampling rate is not above zero")
    return cfg


def _read(record: _Record, chosen: Sequence[TraceChannel]) -> ChannelValues:
    text, cfg, path, data = record
    if data is None and not path.exists():
        raise InputError(f"{path}: no such file, and it holds the samples of this COMTRADE record")
    data = read_bytes(path) if data is None else data
    samples, last_stamp = (_ascii if cfg.ft.upper() == "ASCII" else _binary)(path, data, cfg)
    recorded = comtrade.Comtrade(ignore_warnings=True, use_numpy_arrays=True, use_double_precision=True)
    try:
        recorded.read(text, samples)
    except comtrade.ComtradeError:
        raise InputError(f"{path}: a sample has no time stamp, and the configuration gives no rate") from None
    except (ValueError, OverflowError) as error:
        cell = str(error).rpartition(": ")[2].strip("'")
        found = re.search(rf"(?m)(?:^|,){re.escape(cell)}(?:,|$)", str(samples))
        row = f", row {str(samples).count(chr(10), 0, found.end()) + 1}" if found else ""
        raise InputError(f'{path}{row}: "{cell[:80]}" is not a number') from None
    time_s = recorded.time
    _check_clock(path, cfg, time_s, last_stamp)

    values, secondary = [], []
    for channel in chosen:
        stated, column = cfg.analog_channels[channel.number - 1], recorded.analog[channel.number - 1]
        if np.isinf(column).any() or not stated.a or not math.isfinite(stated.a + stated.b):
            raise InputError(
                f"{path}: {channel.name} has no usable values, with a multiplier of {stated.a:g}"
            )
        if (clipped_s := _clipped_s(time_s, column, stated)) is not None:
            cause = f"is clipped at the end of its range at {clipped_s:.6g} s, so it reads too low"
            diagnostics.report(inconclusive("clipped", "trip", f"{channel.name} {cause}"))
        if stated.pors.upper() == "S" and key(channel.unit) in TO_KV:
            if not (stated.primary > 0 and stated.secondary > 0):
                raise InputError(
                    f"{path}: {channel.name} is in secondary values, and has no transformer ratio"
                )
            column = column * (stated.primary / stated.secondary)
            secondary.append(channel.name)
        values.append(column)
    if secondary:
        diagnostics.warn(
            "secondary-values",
            f"turned from secondary into primary values, which --base-kv is for: {listing(secondary)}",
        )
    return ChannelValues(time_s, values, lambda sample, _: f"{path}, sample {sample + 1}")


def _check_count(path: Path, found: int, cfg: Any, part: bool = False) -> None:
    stated = cfg.sample_rates[-1][1]
    if found != stated or part:
        cause = "it is cut off, or" if found < stated else "it is"
        raise InputError(
            f"{path}: {found:,} samples{' and part of another' if part else ''}, where the configuration states "
            f"{stated:,}; {cause} of another record"
        )


def _ascii(path: Path, data: bytes, cfg: Any) -> tuple[str | bytes, float]:
    """The samples as the library takes them, and the last one's time stamp."""
    if data.count(0, 0, 4096) and not data.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise InputError(f"{path}: binary data, where the configuration states ASCII")
    rows = as_utf8(data, path).decode().replace(" ", "").split()
    commas = cfg.channels_count + 1
    odd = next((n for n, row in enumerate(rows) if row.count(",") != commas), None)
    if odd is not None and odd < max(1, len(rows) - 1):
        raise InputError(
            f"{path}, row {odd + 1}: {rows[odd].count(',') - 1} values, where the configuration lists "
            f"{cfg.channels_count} channels"
        )
    _check_count(path, len(rows) - (odd is not None), cfg, part=odd is not None)
    text, stamp = "\n".join(rows), rows[-1].split(",")[1]
    # An empty value is a missing one, which the library takes only from a file of 1991. An empty stamp it takes.
    if ",," in text or ",\n" in text or text.endswith(","):
        text = re.sub(r"(?m)^([^,]*,)nan,", r"\1,", re.sub(r"(?m),(?=,|$)", ",nan", text))
    return text, float(stamp) if stamp.isdecimal() else _NO_STAMP


def _binary(path: Path, data: bytes, cfg: Any) -> tuple[str | bytes, float]:
    size = 8 + cfg.analog_count * _ANALOG_BYTES[cfg.ft.upper()] + 2 * math.ceil(cfg.status_count / 16)
    whole = size * cfg.sample_rates[-1][1]
    # Some writers pad the file, or end it as they would a line.
    if len(data) > whole and not data[whole:].strip(b"\0\x1a\r\n"):
        data = data[:whole]
    _check_count(path, len(data) // size, cfg, part=bool(len(data) % size))
    numbers, stamps = np.ndarray((2, len(data) // size), "<u4", data, strides=(4, size))
    if (wrong := np.diff(numbers.astype(np.int64)) != 1).any():
        at = int(wrong.argmax()) + 1
        raise InputError(
            f"{path}: sample {at + 1} is numbered {numbers[at]}; the file is damaged, or its channels are not "
            "those of the configuration"
        )
    return data, float(stamps[-1])


def _check_clock(path: Path, cfg: Any, time_s: Floats, last_stamp: float) -> None:
    """A rate that is too high would shorten a sag into a pass."""
    tick_s = cfg.time_base * cfg.timemult
    if cfg.timestamp_critical:
        if not 0 < tick_s < math.inf:
            raise InputError(f"{path}: the time multiplier, {cfg.timemult:g}, is not above zero")
        return
    stamped_s, rated_s = last_stamp * tick_s, float(time_s[-1])
    slack_s = 0.01 * rated_s + 2 * max(1 / rate for rate, _ in cfg.sample_rates) + tick_s
    if 0 < last_stamp < _NO_STAMP and rated_s < _NO_STAMP * tick_s and abs(stamped_s - rated_s) > slack_s:
        raise InputError(
            f"{path}: the last sample is stamped {stamped_s:.6g} s, and by the configuration's sampling rate it is "
            f"at {rated_s:.6g} s"
        )


def _clipped_s(time_s: Floats, values: Floats, stated: Any) -> float | None:
    """When a wave first stays at an end of the channel's range."""
    if not (stated.cmin < 0 < stated.cmax and (values < 0).any()):
        return None
    at_end = (values == stated.a * stated.cmin + stated.b) | (values == stated.a * stated.cmax + stated.b)
    starts, stops = np.flatnonzero(np.diff(at_end, prepend=False, append=False)).reshape(-1, 2).T
    flat = (stops - starts >= 3) & (time_s[stops - 1] - time_s[starts] >= _CLIPPED_S)
    return float(time_s[starts[flat.argmax()]]) if flat.any() else None
