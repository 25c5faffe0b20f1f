"""Rows that only sum other rows: a total at the foot or the head, and the subtotals of groups.

A row is known by its sums. A real row may equal the sum of others by chance, so one that is neither
labelled as a total nor short of a cell must match in a way that chance would hardly bring about.
"""

import re
from collections.abc import Sequence

import numpy as np

from hil_rig.arrays import Flags, Floats
from hil_rig.tables import diagnostics
from hil_rig.tables.cells import parse
from hil_rig.tables.table import DataTable

_LABEL = re.compile(
    r"\b((sub-?)?tota(l|ls|le|al)|sum[ma]?|(zwischen)?summe|somme|(ins)?gesamt|razem|celkem|toplam|итого|всего)\b"
    r"|[Σ∑]|合计|合計",
    re.IGNORECASE,
)
_BARE_LABEL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
# A spreadsheet saves its figures as it shows them, rounded.
_ROUNDING, _CLOSE_ROUNDING = 0.01, 0.001
_UNLIKELY, _UNLIKELY_WITH_A_BUS = 1e-2, 1e-3


def drop_totals(
    table: DataTable, summed: Sequence[tuple[int, Floats]], usual: Sequence[int], bus: int | None
) -> None:
    """Drop the rows that are totals.

    `summed` are the indices and values of the columns that a total adds up, the never negative one first.
    Real rows fill the `usual` columns. A cell in the column `bus` speaks for a real row.
    """
    if len(table) < 2:
        return
    search = _Search(table, [values for _, values in summed], usual, bus)
    for step in (1, -1):
        search.sweep(np.arange(len(table))[::step])
    # Figures may have been changed since the total was typed, or its formula never calculated.
    for index in [*np.flatnonzero(search.short & ~search.total)[:1000].tolist(), len(table) - 1]:
        if search.total[index] or not search.is_labelled(index):
            continue
        if np.isnan(summed[0][1][index]):
            search.leave_out(index)
        elif search.short[index]:
            raise table.error(
                index, summed[0][0], "is labelled a total but is not the column's sum; delete the row"
            )
        else:
            search.keep_with_warning(index, "it is named like a total")
    table.drop(search.total)


def drop_labelled_foot(table: DataTable, place: int) -> None:
    """Drop a last row that is labelled a total in this column of times or dates."""
    if len(table) > 1 and _LABEL.search(table.row(-1)[place]):
        diagnostics.note("total-row", f"{table.where(-1)} is left out: it is a total of other rows")
        table.drop(np.arange(len(table)) == len(table) - 1)


class _Search:
    def __init__(
        self, table: DataTable, columns: list[Floats], usual: Sequence[int], bus: int | None
    ) -> None:
        self._table, self._columns, self._bus = table, columns, bus
        self.total: Flags = np.zeros(len(table), dtype=bool)
        self.short: Flags = np.zeros(len(table), dtype=bool)
        for empty in map(table.empty, usual):
            if 2 * empty.sum() <= len(table):
                self.short |= empty

    def sweep(self, order: np.typing.NDArray[np.intp]) -> None:
        """Find the rows that sum those just before them in `order`."""
        order = order[~self.total[order]]
        lead = np.nan_to_num(self._columns[0][order])
        # Where each group began. A total may also cover several groups, from any of these on.
        starts, at, window = [0], 1, 64
        while at < len(order):
            with np.errstate(over="ignore", invalid="ignore"):
                running = np.cumsum(lead[starts[-1] : at + window])[at - starts[-1] :]
                own = lead[at : at + window]
                hits = at + np.flatnonzero((own > 0) & (np.abs(running - 2 * own) <= _ROUNDING * own))
            tries = [(starts[-1], int(hit)) for hit in hits]
            if at == starts[-1] and (
                self.short[order[at]] or self.is_labelled(order[at]) or at + 1 == len(order)
            ):
                tries[:0] = [(start, at) for start in (*starts[-2:0:-1][:50], 0)]
            if at + window >= len(order) and len(starts) > 1:
                tries.append((0, len(order) - 1))
            at, window = at + window, 2 * window
            for start, end in tries:
                if self._sums(order[end], order[start:end], whole=start == 0 and end + 1 == len(order)):
                    self.leave_out(order[end])
                    starts.append(end + 1)
                    at, window = end + 1, 64
                    break

    def _sums(self, index: int, rows: np.typing.NDArray[np.intp], whole: bool) -> bool:
        rows = rows[~self.total[rows]]
        parts = [(values[index], np.nan_to_num(values[rows])) for values in self._columns]
        with np.errstate(over="ignore", invalid="ignore"):
            errors = [abs(own - part.sum()) / (np.abs(part).sum() or 1.0) for own, part in parts]
        if not len(rows) or not errors[0] <= _ROUNDING:
            return False
        # An empty cell contradicts nothing.
        error = np.nanmax(errors)
        if self.is_labelled(index):
            return bool(error <= _ROUNDING or self.short[index] or whole)
        count = np.count_nonzero(parts[0][1])
        if count < 2:
            return False
        if self.short[index]:
            return bool(error <= _ROUNDING)
        if error > _CLOSE_ROUNDING:
            return False
        has_bus = self._bus is not None and any(map(str.isalnum, self._table.row(index)[self._bus]))
        chance = _chance(parts)
        if (chance < _UNLIKELY_WITH_A_BUS and whole and count > 2) if has_bus else chance < _UNLIKELY:
            return True
        if whole:
            self.keep_with_warning(index, "it equals the sum of all the others")
        return False

    def is_labelled(self, index: int) -> bool:
        words = [cell for cell in self._table.row(index) if cell and not parse(cell)]
        return bool(words and (_LABEL.search(words[0]) or any(map(_BARE_LABEL.fullmatch, words))))

    def leave_out(self, index: int) -> None:
        self.total[index] = True
        say = diagnostics.note if self.is_labelled(index) else diagnostics.warn
        say("total-row", f"{self._named(index)} is left out: it is a total of other rows")

    def keep_with_warning(self, index: int, cause: str) -> None:
        diagnostics.warn(
            "possible-total-row",
            f"{self._named(index)} is read like any other, though {cause}; if it is one, delete it",
        )

    def _named(self, index: int) -> str:
        name = next((cell for cell in self._table.row(index) if cell and not parse(cell)), "")
        return self._table.where(index) + (f' ("{name[:60]}")' if name else "")


def _chance(parts: list[tuple[float, Floats]]) -> float:
    """Roughly how often a real row would match so: round figures match easily."""
    chance, shapes = 1.0, list[Floats]()
    for own, part in parts:
        if not abs(own) > 0 or not part.any():
            continue
        shape = part / own
        # A column in proportion to another, as kvar at one power factor is to kW, proves nothing more.
        if not any(np.allclose(shape, other, rtol=0.05) for other in shapes):
            shapes.append(shape)
            step = np.gcd.reduce(np.round(np.clip(part, -1e9, 1e9) * 1e6).astype(np.int64)) / 1e6
            chance *= min(max(step / abs(own), 2 * _CLOSE_ROUNDING), 1.0)
    return chance
