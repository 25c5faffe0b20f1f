"""A scenario and a customer table to start from."""

import csv
import io
import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hil_rig.errors import InputError
from hil_rig.scenario.sources import GRID
from hil_rig.tables.cells import as_text

if TYPE_CHECKING:
    from dss_models import Feeder
    from dss_models.topology.islands import ModelUnit
    from dss_models.topology.points import ServedLoad

_MOST_OFFERED = 10
# Of their ratings: the load that sets can start with, and the kvar that they can absorb with some field left.
_FULLEST, _MOST_LEADING = 0.98, 0.4
_SCENARIO = """\
# Run this with: hil-rig run scenario.toml
# Paths count from this file's folder. A line that starts with # shows a setting's default, or an example.

feeder = {feeder}

# A row a load that can be switched. `bus` is a load of the model, which its rows then replace, or a bus
# (671), or a bus and phase (671.1). `utility` is what serving the row is worth: at first, its kVA.
{breakers}customers = "customers.csv"

{generation}
# algorithm = "gra"                  # gra-pf also keeps to the voltage band and the ratings
# reserve_kva = "auto"               # withheld for losses and for loads that are not customers

# deadline_ms = 16.7
# v_min_pu = 0.88
# v_max_pu = 1.10
# category = "II"                    # IEEE 1547-2018 I, II or III, or "2003"

# overload = 1.2                     # the source's current limit, as a multiple of its capacity
# detect_ms = 0                      # from a loss until the controller knows of it
# breaker_ms = 50
# controls = true                    # regulators and capacitors act between events
{sources}"""
_BREAKERS = """\
# `breaker` is the model's nearest switch. Rows on one breaker are switched together, and a row with none by itself.
"""
_CAPACITY = """\
# What the island's source can give: kVA, or a share of its kVA with everyone on.
capacity_kva = "70%"
# Everyone is on when the generation is lost, so the voltage sags until the first decision has taken effect.
start_on = true
iterations = 20
# events = "failures"                # random failures and resumptions, from capacity_kva
# capacity_profile = "capacity.csv"  # or your own: time_s, capacity_kva
"""
_UNITS = """\
# The units at the end of this file give the capacity. They start with nobody on, and pick the load up.
start_on = false
"""
_UNITS_LOADED = """\
# The units at the end of this file give the capacity. They start with everyone on, since with nobody on they would
# have to absorb what the model's own generation or capacitors give.
start_on = true
"""
_SOURCES = """
# Each unit is stepped in time, in the place of its element, whose bus and ratings these are. Add what its data
# sheet gives, such as inertia_s and droop. To lose one, add an [[event]] with its time_s and trip = "its name".
"""
_OTHERS = """
# These could hold the island's voltage too. With any [[source]], the model's own Vsource is removed, and
# capacity_kva must go.
"""


def _source_table(unit: "ModelUnit", prefix: str, name: str, first: bool) -> str:
    settings = {
        "name": name,
        "element": unit.name,
        "kind": unit.kind,
        "bus": unit.bus,
        "kva": unit.kva,
        "kw": unit.kw,
    }
    if unit.kva and unit.kw:
        settings |= {"kva": round(unit.kva, 3), "kw": round(min(unit.kw, unit.kva), 3)}
    if first and unit.kind == "diesel":  # On droop alone, a set that picks up its load leaves the band.
        settings["isochronous"] = True
    lines = [
        "[[source]]",
        *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()),
    ]
    return "\n" + "".join(f"{prefix}{line}\n" for line in lines)


def _source_tables(forming: Sequence["ModelUnit"], others: Sequence["ModelUnit"]) -> str:
    text, short = "", [unit.name.partition(".")[2] for unit in (*forming, *others)]
    for units, heading, prefix in ((forming, _SOURCES, ""), (others[:_MOST_OFFERED], _OTHERS, "# ")):
        if units:
            text += heading
        for unit in units:
            own = unit.name.partition(".")[2]
            name = own if short.count(own) == 1 and own != GRID else unit.name
            text += _source_table(unit, prefix, name, first=unit is (*forming, *others)[0])
    return text


def _start(feeder: str | Path, loads: Sequence["ServedLoad"], forming: Sequence["ModelUnit"]) -> str:
    """The settings of a start in which these units have a steady state. Failing that, those of one plain source."""
    if not any(unit.kind == "diesel" for unit in forming):
        return _UNITS if forming else _CAPACITY
    from dss_models import Feeder, LoadedFeeder  # It loads OpenDSS.

    loads = [load for load in loads if load.p_kw >= 0]
    model = LoadedFeeder(Feeder(feeder, [unit.name for unit in forming]), [load.point for load in loads])
    output = model.der.output(0.0, model.der.start(0.0))
    p_kw, q_kvar = np.array([load.p_kw for load in loads]), np.array([load.q_kvar for load in loads])
    kw, kva = sum(unit.kw or 0.0 for unit in forming), sum(unit.kva or 0.0 for unit in forming)
    for share, settings in ((0, _UNITS), (1, _UNITS_LOADED)):
        state = model.trial(share * p_kw, share * q_kvar, supply=output)
        if (
            -1e-4 * kva <= state.source_kw <= _FULLEST * kw
            and state.source_kvar >= -_MOST_LEADING * kva
            and math.hypot(state.source_kw, state.source_kvar) <= _FULLEST * kva
        ):
            return settings
    return _CAPACITY


def proposed_breakers(feeder: "Feeder", units: Sequence["ModelUnit"]) -> dict[str, str]:
    """For each load, the nearest switch that cuts it off from these units. One that feeds every load is no choice."""
    wiring, served = feeder.connectivity, {load.name for load in feeder.loads}
    origins = wiring.source_buses | (
        feeder.network.buses.keys() & {unit.bus.partition(".")[0] for unit in units}
    )
    behind = {switch: wiring.behind(switch, origins) for switch in wiring.switches}
    breakers: dict[str, str] = {}
    for switch in sorted(behind, key=lambda switch: -len(behind[switch].nodes)):
        name = switch.removeprefix("line.")
        # A row that names no breaker goes by its id, which must not be taken for the switch.
        if not behind[switch].loads >= served and (name not in served or name in behind[switch].loads):
            breakers |= dict.fromkeys(behind[switch].loads & served, name)
    return breakers


def write_starter(
    folder: Path, feeder: str | Path, loads: Sequence["ServedLoad"], forming: Sequence["ModelUnit"] = (),
    others: Sequence["ModelUnit"] = (), breakers: Mapping[str, str] | None = None,
) -> list[Path]:  # fmt: skip
    """`feeder` is a bundled name, or the Path of a model. Nothing is overwritten.

    The units in `forming` get a `[[source]]` each, and `others` one that is commented out. `breakers` has
    the switch that feeds each load, for those that have one.
    """
    generation = _start(feeder, loads, forming)
    if generation is _CAPACITY:
        forming, others = (), (*forming, *others)
    if isinstance(feeder, Path):
        feeder = feeder.resolve()
        with suppress(ValueError):  # Another drive has no relative path.
            feeder = min(
                feeder, Path(os.path.relpath(feeder, folder.resolve())), key=lambda path: len(path.parts)
            )
        feeder = feeder.as_posix()
    table = io.StringIO()
    rows = csv.writer(table, lineterminator="\n")
    headings = ["id", "bus", "p_kw", "q_kvar", "utility", "critical"]
    rows.writerow([*headings, "breaker"] if breakers else headings)
    for load in loads:
        if load.p_kw >= 0:
            figures = (
                f"{value:.10g}" for value in (load.p_kw, load.q_kvar, math.hypot(load.p_kw, load.q_kvar))
            )
            row = [as_text(load.point.removeprefix("load.")), as_text(load.point), *figures, "no"]
            rows.writerow([*row, as_text(breakers.get(load.name, ""))] if breakers else row)
    # A JSON string is a TOML string.
    scenario = _SCENARIO.format(
        feeder=json.dumps(feeder, ensure_ascii=False),
        generation=generation,
        breakers=_BREAKERS if breakers else "",
        sources=_source_tables(forming, others),
    )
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
