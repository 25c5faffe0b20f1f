"""A scenario and a customer table to start from."""

import csv
import io
import json
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hil_rig.errors import InputError
from hil_rig.scenario.population import ModelLoad
from hil_rig.tables.cells import as_text

_SCENARIO = """\
# Run this with: hil-rig run scenario.toml
# Paths count from this file's folder. A line that starts with # shows a setting's default, or an example.

feeder = {feeder}

# A row a load that can be switched. `bus` is a load of the model, which its rows then replace, or a bus
# (671), or a bus and phase (671.1). `utility` is what serving the row is worth: at first, its kVA.
customers = "customers.csv"

# What the island's source can give: kVA, or a share of its kVA with everyone on.
capacity_kva = "70%"
# Everyone is on when the generation is lost, so the voltage sags until the first decision has taken effect.
start_on = true
# iterations = 20
# events = "failures"                # random failures and resumptions, from capacity_kva
# capacity_profile = "capacity.csv"  # or your own: time_s, capacity_kva

# algorithm = "gra"                  # gra-pf also keeps to the voltage band and the ratings
# reserve_kva = "auto"               # withheld for losses and for loads that are not customers

# deadline_ms = 16.7
# v_min_pu = 0.88
# v_max_pu = 1.10
# category = "II"                    # IEEE 1547-2018 I, II or III, or "2003"

# overload = 1.2                     # the source's current limit, as a multiple of its capacity
# breaker_ms = 50
# controls = true                    # regulators and capacitors act between events
"""


def write_starter(folder: Path, feeder: str | Path, loads: Sequence[ModelLoad]) -> list[Path]:
    """`feeder` is a bundled name, or the Path of a model. Nothing is overwritten."""
    if isinstance(feeder, Path):
        feeder = feeder.resolve()
        with suppress(ValueError):  # Another drive has no relative path.
            feeder = min(
                feeder, Path(os.path.relpath(feeder, folder.resolve())), key=lambda path: len(path.parts)
            )
        feeder = feeder.as_posix()
    table = io.StringIO()
    rows = csv.writer(table, lineterminator="\n")
    rows.writerow(("id", "bus", "p_kw", "q_kvar", "utility", "critical"))
    for load in loads:
        if load.p_kw >= 0:
            figures = (
                f"{value:.10g}" for value in (load.p_kw, load.q_kvar, math.hypot(load.p_kw, load.q_kvar))
            )
            rows.writerow((as_text(load.point.removeprefix("load.")), as_text(load.point), *figures, "no"))
    # A JSON string is a TOML string.
    scenario = _SCENARIO.format(feeder=json.dumps(feeder, ensure_ascii=False))
    texts = {folder / "scenario.toml": scenario, folder / "customers.csv": table.getvalue()}
    if taken := [path for path in texts if path.exists()]:
        raise InputError(f"{taken[0]} is there already, and is never overwritten: name another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            # Excel reads a CSV as UTF-8 only if it has the mark.
            marked = path.suffix == ".csv" and not text.isascii()
            path.write_text(text, encoding="utf-8-sig" if marked else "utf-8")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to: {error.strerror}") from None
    return list(texts)
