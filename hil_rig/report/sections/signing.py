"""What a signature covers, and where it goes."""

from pathlib import PureWindowsPath

from hil_rig.record.reader import Record
from hil_rig.report.blocks import Block, Table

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
    note = "A table's is that of its file. A model's is of the digests of its files, in the order that they are read."
    people = [("Prepared by", scenario.prepared_by, "", ""), ("Approved by", scenario.approved_by, "", "")]
    blocks: list[Block] = [
        Table("Inputs", ("Input", "Name", "SHA-256"), inputs, note=note, stacked=True)
    ] * bool(inputs)
    return [*blocks, Table("Signatures", ("", "Name", "Signature", "Date"), people, even=True, form=True)]
