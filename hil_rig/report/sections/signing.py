"""What a signature covers, and where it goes."""

import hashlib
from pathlib import PureWindowsPath

import msgspec

from hil_rig.record.reader import Record
from hil_rig.report.blocks import Block, Table

_NAMES = ("name", "project", "device_under_test", "prepared_by", "approved_by")
_INPUTS = {
    "feeder": "feeder",
    "customers": "customers",
    "capacity_profile": "capacity profile",
    "algorithm": "algorithm",
}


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
