"""The island's capacity over time, from a user's table."""

from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.tables.header import find_header
from hil_rig.tables.headings import KVA, TIME, Field
from hil_rig.tables.table import Table

CAPACITY = Field("capacity_kva", ("capacity", "availablecapacity", "s", ""), KVA)


def read_capacity_profile(path: Path | str) -> tuple[Floats, Floats]:
    """(time_s, capacity_kva), with at least one row and with time rising. Each row is one event."""
    header = find_header(path, (TIME, CAPACITY), "time_s, capacity_kva")
    time, capacity = header.need(TIME), header.need(CAPACITY)
    table = Table(header, [time.place, capacity.place])
    if not len(table):
        raise header.error("there are no rows beneath the header")
    time_s, capacity_kva = table.numbers(time, TIME.units), table.numbers(capacity, KVA)
    table.refuse(time_s < 0, time.place, "is negative")
    table.refuse(np.diff(time_s, prepend=-1.0) <= 0, time.place, "is not later than the row before")
    table.refuse(capacity_kva < 0, capacity.place, "is negative")
    # Copies, since pandas lends its arrays read-only.
    return time_s.copy(), capacity_kva.copy()
