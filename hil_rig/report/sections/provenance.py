"""Where a run came from: what is needed to repeat it, and what a signature on it covers."""

import hashlib
from pathlib import PureWindowsPath
from typing import Any

import msgspec

from hil_rig.compliance.rules import scaling_notes
from hil_rig.record.reader import Record
from hil_rig.record.schema import OWN_SIMULATOR, SCENARIO_FILE
from hil_rig.report.blocks import Block, Command, Facts, Table, Text, number

_NAMES = ("name", "project", "device_under_test", "prepared_by", "approved_by")
_INPUTS = {
    "feeder": "feeder",
    "customers": "customers",
    "capacity_profile": "capacity profile",
    "load_shapes": "load shapes",
    "algorithm": "algorithm",
    "scan": "scanning controller",
}


def settings(record: Record) -> dict[str, str]:
    """Those that are set, under the names that a scenario file has."""
    return {
        name: _shown(value)
        for name, value in record.header.settings.items()
        if value not in (None, {}, [], "")
    }


def repeat(record: Record) -> list[Block]:
    header, rules = record.header, record.scenario.rules
    run = {
        "folder": record.folder.resolve().name,
        "started": header.started,
        "took": number(header.wall_s, 2, "s") if header.wall_s else "",
        "seed": str(record.scenario.seed),
        "plant": header.plant,
        "controller": header.controller,
        "replay of": header.replay_of or "",
    }
    software = {f"host {name}": value for name, value in header.host.items()} | header.versions
    columns = ("Element", "Threshold", "Clearing time (s)")
    quantities = [(rules, 1.0, "pu")]
    if header.units:
        quantities.append((rules.frequency, header.nominal_hz, "Hz"))
    elements = [
        (each.name, f"{each.side.value} {each.threshold_pu * base:g} {unit}", f"{each.clearing_s:g}")
        for own, base, unit in quantities
        for each in own.elements
    ]
    # A record of 0.2.0 does not have these among its notes.
    scaled = scaling_notes(record.scenario.trip_settings, header.nominal_hz)
    given = settings(record)
    tables = {name: text for name, text in given.items() if isinstance(header.settings[name], list | dict)}
    return [
        *_commands(record),
        *map(Text, dict.fromkeys([*header.notes, *(each.text for each in scaled)])),
        Facts("The run", {name: fact for name, fact in run.items() if fact}, half=True),
        Facts("Host and versions", software, half=True),
        Facts("Settings", {name: text for name, text in given.items() if name not in tables}),
        *([Facts("Tables of settings", tables, lines=True)] if tables else []),
        Table("Trip settings", columns, elements, (1, 2), rules.name, half=True),
    ]


def _commands(record: Record) -> list[Block]:
    replay = "hil-rig replay ."
    if record.header.plant_kind in OWN_SIMULATOR and not record.scenario.link and not record.header.replay_of:
        words = (
            "In the run's folder, the first command runs the same settings again, and the second feeds the "
            "recorded events and bids to a controller. Latencies are measured, and so will differ."
        )
        return [Text(words), Command(f"hil-rig run {SCENARIO_FILE}\n{replay}")]
    words = (
        "The events came from outside, so the settings alone do not repeat them. In the run's folder, this "
        "feeds the recorded events and bids to a controller again."
    )
    return [Text(words), Command(replay)]


def _shown(value: Any) -> str:
    return (
        value
        if isinstance(value, str)
        else msgspec.json.format(msgspec.json.encode(value), indent=0).decode()
    )


def signing(record: Record) -> list[Block]:
    scenario, header = record.scenario, record.header
    digests = header.digests | ({"feeder": header.feeder_digest} if header.feeder_digest else {})
    inputs = [
        (what, PureWindowsPath(str(getattr(scenario, setting))).name, digests[setting])
        for setting, what in _INPUTS.items()
        if setting in digests
    ]
    if isinstance(scenario.customers, int | None) and header.feeder_digest:
        inputs.append(("customers", f"generated from seed {scenario.seed}", ""))
    settings = {name: value for name, value in header.settings.items() if name not in (*digests, *_NAMES)}
    inputs.append(("settings", "as listed above", hashlib.sha256(msgspec.json.encode(settings)).hexdigest()))
    note = (
        "A table's digest is that of its file. A model's is made from its files' digests, in the order that they "
        "are read. The digest of the settings leaves out those files' paths and the names on this page."
    )
    people = [("Prepared by", scenario.prepared_by, "", ""), ("Approved by", scenario.approved_by, "", "")]
    return [
        Table("Inputs", ("Input", "Name", "SHA-256"), inputs, note=note, stacked=True),
        Table("Signatures", ("", "Name", "Signature", "Date"), people, even=True, form=True),
    ]
