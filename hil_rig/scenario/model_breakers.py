"""Breakers that are switches or lines of the model. Each stands for the loads, breakers and DER behind it."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dss_models import Feeder, PointError
from dss_models.engine import bus_of
from dss_models.errors import listed
from dss_models.reading.files import fold
from dss_models.topology.points import Point, ServedLoad, resolve
from hil_rig.errors import InputError
from hil_rig.scenario.breakers import by_breaker
from hil_rig.scenario.customers import Breaker, Customers, breaker_key
from hil_rig.scenario.sources import Source
from hil_rig.tables import diagnostics

if TYPE_CHECKING:
    from dss_models.topology.connectivity import Behind

# Two figures for one load that differ by less than this share are taken to agree.
_AGREE = 0.01


class _Part(NamedTuple):
    """A load on a breaker: a `share` of a row of the table, or with no row the model's own `load`."""

    name: str
    bus: str
    breaker: int
    row: int = -1
    share: float = 1.0
    load: ServedLoad | None = None


def in_model(feeder: Feeder, units: Sequence[Source], customers: Customers) -> Customers:
    """The table's customers as they are wired in this model, which has these generating units."""
    if not customers.breakers:
        if not (elements := _rows_for_lines(customers, feeder)):
            _warn_of_loads_beside(customers, feeder)
            return customers
        assert customers.rows is not None
        own = [Breaker(name, row=int(row)) for name, row in zip(customers.ids, customers.rows, strict=True)]
        customers = by_breaker(replace(customers, breaker=np.arange(len(customers), dtype=np.int32)), own)
    else:
        elements = _breakers_for_lines(customers, feeder)
    unit_buses = {bus_of(fold(unit.bus or "")) for unit in units} | {
        bus_of(feeder.units[name].bus) for name in feeder.taken
    }
    wired = _Wiring(customers, feeder, elements, unit_buses).customers()
    _warn_of_loads_beside(wired.by_load, feeder)
    return wired


def element_named(name: str) -> str:
    return f"line.{fold(breaker_key(name))}"


def _is_explicit(name: str) -> bool:
    return name.strip().casefold().startswith("line.")


def _points(loads: Customers, feeder: Feeder) -> list[Point | None]:
    """For each of the table's buses. An empty cell has none."""
    assert loads.rows is not None
    places = [place for place, text in enumerate(loads.buses) if text]
    try:
        found = resolve(feeder.network, feeder.name, [loads.buses[place] for place in places])
    except PointError as error:
        row = loads.rows[np.argmax(loads.bus_index == places[error.index])]
        raise InputError(f"{loads.source}, row {row}: {error}") from None
    return list(map(dict(zip(places, found, strict=True)).get, range(len(loads.buses))))


def _rows_for_lines(loads: Customers, feeder: Feeder) -> dict[int, str]:
    """The rows whose id is `Line.cb1`, or is `cb1` at a bus of that line."""
    names = feeder.network.lines
    rows = [
        row for row, name in enumerate(map(str.casefold, loads.ids)) if name in names or name[:5] == "line."
    ]
    if not rows:
        return {}
    assert loads.bus_index is not None
    points, elements = _points(loads, feeder), {}
    for row in rows:
        element, point = element_named(loads.ids[row]), points[loads.bus_index[row]]
        if _is_explicit(loads.ids[row]) or not (point or fold(loads.ids[row]) in feeder.network.loads):
            elements[row] = element
        elif point and not (point.replaces or feeder.bundled):
            wiring = feeder.connectivity
            behind = wiring.behind(element)
            at_it = point.connection.bus in wiring.ends(element)
            if behind.loads and (
                at_it or (element in wiring.switches and point.connection.bus in behind.buses)
            ):
                elements[row] = element
    return elements


def _breakers_for_lines(customers: Customers, feeder: Feeder) -> dict[int, str]:
    """A row that is its own breaker, and names its load, only happens to be called as a line is."""
    loads, elements = customers.by_load, {}
    assert loads.breaker is not None
    by_id = {int(loads.breaker[row]) for row in _rows_for_lines(loads, feeder)}
    for place, breaker in enumerate(customers.breakers):
        known = breaker.named and fold(breaker_key(breaker.name)) in feeder.network.lines
        if known or place in by_id or _is_explicit(breaker.name):
            elements[place] = element_named(breaker.name)
    others = [each for at, each in enumerate(customers.breakers) if each.named and at not in elements]
    if elements and others:
        diagnostics.warn(
            "breaker-not-in-model",
            f"{loads.source}, row {others[0].row}: unlike other breakers, {listed([each.name for each in others])} "
            f"{'is' if len(others) == 1 else 'are'} not in {feeder.name}, so only the table's rows are switched there",
        )
    return elements


class _Wiring:
    """Places a table's breakers in the model. `elements` has the line of each that is one."""

    def __init__(
        self, customers: Customers, feeder: Feeder, elements: dict[int, str], unit_buses: Collection[str]
    ) -> None:
        self._loads = loads = customers.by_load
        assert loads.breaker is not None and loads.bus_index is not None and loads.rows is not None
        self._feeder, self._breakers, self._numbers = feeder, list(customers.breakers), loads.rows.tolist()
        self._texts = [loads.buses[at] for at in loads.bus_index.tolist()]
        points = _points(loads, feeder)
        self._points = [points[at] for at in loads.bus_index.tolist()]
        self._rows: defaultdict[int, list[int]] = defaultdict(list)
        for row, place in enumerate(loads.breaker.tolist()):
            self._rows[place].append(row)
        self._behind: dict[int, Behind] = {}
        for place, element in elements.items():
            self._bind(place, element, unit_buses)
        self._inner_first = sorted(self._behind, key=lambda place: len(self._behind[place].nodes))
        self._parts: list[_Part] = []
        # The model's loads that rows at a bus stand for.
        self._replaced: list[str] = []

    def customers(self) -> Customers:
        self._find_named_loads()
        self._nest()
        named = self._claims()
        unnamed: defaultdict[int, list[ServedLoad]] = defaultdict(list)
        for load in self._feeder.loads:
            if load.p_kw >= 0 and load.name not in named:
                holder = next((at for at in self._inner_first if load.name in self._behind[at].loads), -1)
                unnamed[holder].append(load)
        for place in range(len(self._breakers)):
            self._place_loads(place, unnamed[place])
        taken: set[str] = set()
        for place in self._inner_first:
            der = self._behind[place].der - taken
            self._breakers[place] = self._breakers[place]._replace(der=tuple(sorted(der)))
            taken |= der
        return by_breaker(self._load_list(), self._breakers)

    def _error(self, number: int, cause: str) -> InputError:
        return InputError(f"{self._loads.source}, row {number}: {cause}")

    def _bind(self, place: int, element: str, unit_buses: Collection[str]) -> None:
        feeder, breaker = self._feeder, self._breakers[place]
        wiring, said = feeder.connectivity, f'breaker "{breaker.name}"'
        if element not in wiring:
            raise self._error(breaker.row, f"{said} is not in {feeder.name} ({self._switches()})")
        if twin := next((each for each in self._breakers if each.element == element), None):
            raise self._error(
                breaker.row,
                f'{said} and "{twin.name}" of row {twin.row} both claim the loads behind {element}',
            )
        if wiring.is_open(element):
            raise self._error(breaker.row, f"{said} is open in {feeder.name}, so nothing is fed through it")
        behind = wiring.behind(element, wiring.source_buses | (feeder.network.buses.keys() & set(unit_buses)))
        if not behind.nodes:
            raise self._error(
                breaker.row,
                f"opening {said} would shed nothing: it is in a loop, or has a source on each side",
            )
        self._breakers[place], self._behind[place] = breaker._replace(element=element), behind

    def _switches(self) -> str:
        wiring = self._feeder.connectivity
        names = [name.removeprefix("line.") for name in wiring.switches or wiring.names("line")]
        return f"its {'switches' if wiring.switches else 'lines'}: {listed(names) or 'none'}"

    def _find_named_loads(self) -> None:
        """A row with no bus may have the id of a load. Otherwise only its breaker can place it."""
        known = {load.name: load for load in self._feeder.loads}
        for place, rows in self._rows.items():
            for row in (row for row in rows if self._points[row] is None):
                if load := known.get(fold(self._loads.ids[row]).removeprefix("load.")):
                    self._texts[row] = load.point
                    self._points[row] = resolve(self._feeder.network, self._feeder.name, [load.point])[0]
                elif place not in self._behind:
                    raise self._error(
                        self._numbers[row],
                        f'the row has no bus, and breaker "{self._breakers[place].name}" is not in '
                        f"{self._feeder.name} ({self._switches()})",
                    )

    def _holder(self, point: Point) -> int:
        """The innermost of the model's breakers that feeds this point, or -1."""
        nodes = {f"{point.connection.bus}.{node}" for node in point.connection.nodes}
        return next((place for place in self._inner_first if nodes & self._behind[place].nodes), -1)

    def _above(self, place: int) -> int | None:
        """The breaker that the model has above this one, -1 for none, or None if the model cannot tell."""
        if place in self._behind:
            nodes = self._behind[place].nodes
            return next((other for other in self._inner_first if nodes < self._behind[other].nodes), -1)
        holders = {self._holder(point): row for row in self._rows[place] if (point := self._points[row])}
        if len(holders) > 1:
            (first, one), (second, other) = sorted(holders.items(), key=lambda each: each[1])[:2]
            raise self._error(
                self._numbers[other],
                f'breaker "{self._breakers[place].name}" cannot feed both this load, which is {self._where(second)}, '
                f"and that of row {self._numbers[one]}, which is {self._where(first)}",
            )
        return next(iter(holders), None)

    def _where(self, place: int) -> str:
        return (
            f'behind "{self._breakers[place].name}"' if place >= 0 else "behind none of the model's breakers"
        )

    def _nest(self) -> None:
        """The model gives a breaker its parent. One that the table gives must agree."""
        breakers, above = self._breakers, list(map(self._above, range(len(self._breakers))))
        for place, wanted in enumerate(above):
            if wanted is None:
                continue
            top = place
            while (parent := breakers[top].parent) >= 0 and parent not in self._behind:
                top = parent
            if parent < 0 and above[top] in (None, wanted) and not self._is_fed_from(wanted, top):
                breakers[top], above[top] = breakers[top]._replace(parent=wanted), wanted
            elif parent != wanted:
                stated = breakers[breakers[place].parent].name
                raise self._error(
                    breakers[place].row,
                    f'breaker "{breakers[place].name}" is {self._where(wanted)} in {self._feeder.name}, so it '
                    f'cannot be fed from "{stated}"' if breakers[place].parent >= 0 else
                    f'the breakers form a loop: "{breakers[place].name}" is {self._where(wanted)} in '
                    f"{self._feeder.name}, and the table has it feed that one",
                )  # fmt: skip

    def _is_fed_from(self, place: int, other: int) -> bool:
        while place not in (-1, other):
            place = self._breakers[place].parent
        return place == other

    def _claims(self) -> set[str]:
        """The model's loads that rows name. Customers may share one, but it hangs on one breaker."""
        first: dict[str, tuple[int, int]] = {}
        for place, rows in self._rows.items():
            for row in rows:
                if (point := self._points[row]) and point.replaces:
                    other, other_row = first.setdefault(point.replaces, (place, row))
                    if other != place and (self._breakers[place].named or self._breakers[other].named):
                        raise self._error(
                            self._numbers[row],
                            f'load "{point.replaces}" is on breaker "{self._breakers[place].name}" here, and row '
                            f'{self._numbers[other_row]} claims it for "{self._breakers[other].name}"',
                        )
        return set(first)

    def _place_loads(self, place: int, unnamed: list[ServedLoad]) -> None:
        """`unnamed` are the model's loads behind this breaker, and no nested one, that no row names."""
        ids, rows = self._loads.ids, self._rows[place]
        if place not in self._behind:
            self._parts += [_Part(ids[row], self._texts[row], place, row) for row in rows]
            return
        at_bus = [row for row in rows if not ((point := self._points[row]) and point.replaces)]
        unplaced = [row for row in rows if not self._is_placed(place, row)]
        if len(rows) == 1 and at_bus:
            self._refuse_total(place, rows[0], unnamed)
            if unnamed:
                self._spread(place, rows[0], unnamed)
                return
        for row in unplaced:
            self._texts[row] = self._only_bus(place, row, unnamed)
        self._parts += [_Part(ids[row], self._texts[row], place, row) for row in rows]
        buses = {self._texts[row] for row in unplaced}
        buses |= {point.connection.bus for row in at_bus if (point := self._points[row])}
        if covered := [load for load in unnamed if bus_of(load.bus) in buses]:
            self._replaced += [load.point for load in covered]
            self._say_replaced(at_bus, covered)
        if (
            others := [load for load in unnamed if bus_of(load.bus) not in buses]
        ) and not self._feeder.bundled:
            self._parts += [_Part(f"load.{load.name}", load.point, place, load=load) for load in others]
            diagnostics.note(
                "loads-behind-breaker",
                f'{self._loads.source}: breaker "{self._breakers[place].name}" also switches {_described(others)}',
            )

    def _is_placed(self, place: int, row: int) -> bool:
        """False for a row with no bus, or with that of the switchboard which the breaker is in."""
        point, breaker = self._points[row], self._breakers[place]
        if point is None or (holder := self._holder(point)) == place:
            return point is not None
        ends = self._feeder.connectivity.ends(breaker.element)
        if point.connection.bus in ends and not point.replaces:
            return False
        raise self._error(
            self._numbers[row],
            f'the row is on breaker "{breaker.name}", but in {self._feeder.name} "{self._texts[row]}" '
            f"is {self._where(holder)}",
        )

    def _only_bus(self, place: int, row: int, unnamed: list[ServedLoad]) -> str:
        """Where a row goes that says only which breaker it is on."""
        breaker, nodes = self._breakers[place], self._behind[place].nodes
        far_end = {bus_of(node) for node in nodes} & set(self._feeder.connectivity.ends(breaker.element))
        buses = sorted({bus_of(load.bus) for load in unnamed} or far_end)
        if len(buses) > 1:
            raise self._error(
                self._numbers[row],
                f'give the row its bus: breaker "{breaker.name}" feeds loads at {listed(buses)}',
            )
        return buses[0]

    def _refuse_total(self, place: int, row: int, own: list[ServedLoad]) -> None:
        """A breaker's row is for its own loads. One that takes in those of other rows counts them twice."""
        nested = [
            each for other, rows in self._rows.items() if other != place and self._is_fed_from(other, place)
            for each in rows
        ]  # fmt: skip
        p_kw, own_kw = self._loads.p_kw[row], sum(load.p_kw for load in own)
        if nested and not _agree(p_kw, own_kw) and _agree(p_kw, own_kw + self._loads.p_kw[nested].sum()):
            raise self._error(
                self._numbers[row],
                f'the {p_kw:,.6g} kW of "{self._loads.ids[row]}" take in the load that row {self._numbers[nested[0]]} '
                f"claims too; give only what no other row has ({own_kw:,.6g} kW in {self._feeder.name})",
            )

    def _spread(self, place: int, row: int, loads: list[ServedLoad]) -> None:
        """A breaker's only row is shared out over the model's loads, so that each kW stays where the model has it."""
        name, total_kw = self._loads.ids[row], sum(load.p_kw for load in loads)
        for load in loads:
            share = load.p_kw / total_kw if total_kw else 1 / len(loads)
            self._parts.append(
                _Part(f"{name}/{load.name}" if len(loads) > 1 else name, load.point, place, row, share)
            )
        self._say_replaced([row], loads)

    def _say_replaced(self, rows: list[int], loads: list[ServedLoad]) -> None:
        p_kw, numbers = float(self._loads.p_kw[rows].sum()), [str(self._numbers[row]) for row in rows]
        text = (
            f"{self._loads.source}, row{'s' if len(rows) > 1 else ''} {listed(numbers)}: {p_kw:,.6g} kW take the "
            f"place of {_described(loads)}"
        )
        agreed = self._feeder.bundled or _agree(p_kw, sum(load.p_kw for load in loads))
        (diagnostics.note if agreed else diagnostics.warn)("rows-replace-loads", text)

    def _load_list(self) -> Customers:
        """A load that only the model has comes last in priority, and has a utility only where kW stand for that."""
        loads = self._loads
        parts = sorted(self._parts, key=lambda part: (part.row < 0, part.row))
        rows = np.array([part.row for part in parts], np.intp)
        share = np.array([part.share for part in parts]) * (rows >= 0)
        own_kw = np.array([part.load.p_kw if part.load else 0.0 for part in parts])
        own_kvar = np.array([part.load.q_kvar if part.load else 0.0 for part in parts])
        p_kw = loads.p_kw[rows] * share + own_kw
        buses = {
            text: at for at, text in enumerate(dict.fromkeys([*(p.bus for p in parts), *self._replaced]))
        }
        return replace(
            loads,
            ids=[part.name for part in parts],
            p_kw=p_kw,
            q_kvar=loads.q_kvar[rows] * share + own_kvar,
            utility=p_kw if loads.by_priority else loads.utility[rows] * share,
            buses=tuple(buses),
            bus_index=np.array([buses[part.bus] for part in parts], np.int32),
            critical=None if loads.critical is None else loads.critical[rows] & (rows >= 0),
            customer=loads.customer and [loads.customer[p.row] if p.row >= 0 else p.name for p in parts],
            utility_by_time=tuple(
                (from_s, utility[rows] * share) for from_s, utility in loads.utility_by_time
            ),
            rows=np.array(
                [self._numbers[p.row] if p.row >= 0 else self._breakers[p.breaker].row for p in parts]
            ),
            priority=None
            if loads.priority is None
            else np.where(rows >= 0, loads.priority[rows], loads.priority.max()),
            breaker=np.array([part.breaker for part in parts], np.int32),
        )


def _agree(one_kw: float, other_kw: float) -> bool:
    return math.isclose(one_kw, other_kw, rel_tol=_AGREE)


def _described(loads: Sequence[ServedLoad]) -> str:
    names, p_kw = listed([load.name for load in loads], 5), sum(load.p_kw for load in loads)
    return f"the model's own load{'s' if len(loads) > 1 else ''} {names} ({p_kw:,.6g} kW)"


def _warn_of_loads_beside(loads: Customers, feeder: Feeder) -> None:
    """A row at a bus adds to the model's loads there, which is seldom meant."""
    if feeder.bundled or loads.rows is None:
        return
    points = [point for point in _points(loads, feeder) if point]
    replaced = {point.replaces for point in points}
    buses = {point.connection.bus for point in points if not point.replaces}
    if beside := [
        load
        for load in feeder.loads
        if bus_of(load.bus) in buses and load.name not in replaced and load.p_kw > 0
    ]:
        bus = bus_of(beside[0].bus)
        places = [at for at, point in enumerate(points) if point.connection.bus == bus and not point.replaces]
        row = loads.rows[np.argmax(np.isin(np.asarray(loads.bus_index), places))]
        diagnostics.warn(
            "loads-counted-beside",
            f"{loads.source}, row {row}: the table is counted beside {_described(beside)}; to replace a load, "
            "give its name as the bus, or name the model's switch that feeds it as the breaker",
        )
