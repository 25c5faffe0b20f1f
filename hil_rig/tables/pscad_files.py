"""Writing PSCAD's text files: the list of channels (.inf), their values (.out), and input for File Read."""

from collections.abc import Sequence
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
