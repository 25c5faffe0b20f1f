"""Writing traces for other programs.

PSCAD gets its list of channels (.inf), their values (.out), and input for File Read. A test set gets three phase
voltages as a binary COMTRADE record of 1999, the form that most of them load.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hil_rig.arrays import Floats
from hil_rig.errors import InputError

CHANNELS_A_FILE = 10
OUR_GROUP = "hil_rig"
# File Read interpolates, so a step becomes a ramp. This one is far shorter than a simulation's time step.
_RAMP_S = 1e-7


def out_path(stem_path: Path, part: int) -> Path:
    """`part` counts from 1."""
    return stem_path.with_name(f"{stem_path.name}_{part:02d}.out")


def write_out(
    stem_path: Path | str, names: Sequence[str], units: Sequence[str], time_s: ArrayLike, values: ArrayLike
) -> list[Path]:
    """Write values[rows, columns] as STEM.inf and STEM_01.out, ..., and return those paths."""
    stem_path = Path(stem_path)
    times, table = _checked(names, time_s, values)
    lines = []
    for number, (name, unit, column) in enumerate(zip(names, units, table.T, strict=True), start=1):
        # Max and Min are the limits of the channel's plot.
        finite = column[np.isfinite(column)]
        least, most = finite.min(initial=0.0), finite.max(initial=0.0)
        lines.append(
            f'{f"PGB({number})":<14} Output  Desc="{_label(name) or number}"  Group="{OUR_GROUP}"  '
            f'Max={most if most > least else 1.0:.6g}  Min={least:.6g}  Units="{_label(unit)}"'
        )
    paths = [stem_path.with_name(f"{stem_path.name}.inf")]
    _write(paths[0], "\n".join(lines))
    for part, start in enumerate(range(0, len(names), CHANNELS_A_FILE), start=1):
        paths.append(out_path(stem_path, part))
        _write(paths[-1], "hil-rig", np.column_stack([times, table[:, start : start + CHANNELS_A_FILE]]))
    return paths


def write_file_read(
    path: Path | str, names: Sequence[str], time_s: ArrayLike, values: ArrayLike
) -> list[Path]:
    """Write values[rows, columns], each row holding until the next, for PSCAD's File Read component.

    Over ten columns go into STEM_01.SUFFIX, ... Returns the paths. The first row also holds from time 0.
    """
    path = Path(path)
    times, table = _checked(names, time_s, values)
    if not len(times) or times[0] < 0:
        raise InputError(f"{path}: File Read input needs at least one row, and starts at time 0")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise InputError(f"{path}: {names[column]} has no value at {times[row]:g} s, and File Read needs one")
    lasting = np.diff(times, append=np.inf) > 0
    times, table = times[lasting], table[lasting]
    if times[0] > 0:
        times, table = np.append(0.0, times), np.vstack([table[0], table])

    paths = []
    for part, start in enumerate(range(0, len(names), CHANNELS_A_FILE), start=1):
        chosen = slice(start, start + CHANNELS_A_FILE)
        several = len(names) > CHANNELS_A_FILE
        paths.append(path.with_name(f"{path.stem}_{part:02d}{path.suffix}") if several else path)
        comment = "! " + ", ".join(["time_s", *map(_label, names[chosen])])
        _write(paths[-1], comment, with_steps(times, table[:, chosen]))
    return paths


def with_steps(times: Floats, table: Floats) -> Floats:
    """Time and values, with the old values repeated just before each change."""
    ramp_s = np.maximum(np.minimum(_RAMP_S, np.diff(times) / 2), np.spacing(times[1:]))
    before_s = times[1:] - ramp_s
    changes = np.flatnonzero((table[1:] != table[:-1]).any(axis=1) & (before_s > times[:-1]))
    repeats = np.column_stack([before_s[changes], table[changes]])
    return np.insert(np.column_stack([times, table]), changes + 1, repeats, axis=0)


def _checked(names: Sequence[str], time_s: ArrayLike, values: ArrayLike) -> tuple[Floats, Floats]:
    times, table = np.asarray(time_s, dtype=float), np.asarray(values, dtype=float)
    if table.shape != (len(times), len(names)):
        raise ValueError(f"values of shape {table.shape} for {len(times)} times and {len(names)} names")
    if not np.isfinite(times).all() or (np.diff(times) < 0).any():
        raise InputError("time is missing or runs backwards, so PSCAD could not read the file")
    return times, table


def _label(text: str) -> str:
    """The formats have no way to escape a quotation mark or a line's end."""
    return " ".join(text.replace('"', "'").split())


def _write(path: Path, first_lines: str, rows: Floats | None = None) -> None:
    try:
        with path.open("w", encoding="cp1252", errors="replace", newline="\r\n") as file:
            file.write(first_lines + "\n")
            if rows is not None:
                np.savetxt(file, rows, fmt="%24.16E")  # 17 digits give back every float.
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


_SAMPLE = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("values", "<i2", 3)])
_RANGE = 32767
# The format demands a date, and simulated time has none.
_START = "01/01/2000,00:00:00.000000"


def write_comtrade(
    stem: Path, station: str, nominal_hz: float, rate_hz: float, crest_v: float, blocks_v: Iterable[Floats]
) -> list[Path]:
    """Write blocks of volts[samples, 3], none beyond `crest_v`, as STEM.cfg and STEM.dat, and return those paths."""
    cfg, dat = (stem.with_name(f"{stem.name}.{suffix}") for suffix in ("cfg", "dat"))
    # With room to spare, so that no reader takes a crest for clipping.
    volts_a_count = float(f"{1.1 * crest_v / _RANGE:.6g}")
    name = "".join(letter if " " <= letter <= "~" and letter != "," else "_" for letter in station)[:64]
    count = 0
    try:
        with dat.open("wb") as file:
            for block in blocks_v:
                samples = np.empty(len(block), _SAMPLE)
                samples["number"] = np.arange(count, count + len(block)) + 1
                samples["stamp"] = np.rint((samples["number"] - 1) * (1e6 / rate_hz))
                samples["values"] = np.rint(block / volts_a_count)
                file.write(samples.tobytes())
                count += len(block)
        channels = [
            f"{number},V{phase},{phase},,V,{volts_a_count:.6g},0,0,{-_RANGE},{_RANGE},1,1,P"
            for number, phase in enumerate("ABC", start=1)
        ]
        lines = [f"{name},hil-rig,1999", "3,3A,0D", *channels, f"{nominal_hz:g}", "1", f"{rate_hz:g},{count}"]
        cfg.write_text("\n".join([*lines, _START, _START, "BINARY", "1", ""]), "ascii", newline="\r\n")
    except OSError as error:
        raise InputError(f"{error.filename or dat}: cannot be written: {error.strerror}") from None
    return [cfg, dat]
