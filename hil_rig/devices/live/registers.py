"""One Modbus table of one unit id: the points' values as coils or registers, and a write as commands."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats
from hil_rig.devices.live import is_binary, is_writable
from hil_rig.devices.live.modbus_map import PULSES, TYPES, MappedPoint


class _Alike:
    """Points that are encoded in one go."""

    def __init__(self, points: Sequence[MappedPoint], index: Mapping[str, int], first: int) -> None:
        self._like = like = points[0]
        self._type = np.dtype(TYPES[like.type])
        self._points = _as_index(np.array([index[point.name] for point in points]))
        self._scales = np.array([point.scale for point in points])
        self._scaled = bool((self._scales != 1).any())
        words = np.arange(like.width)[:: -1 if like.word_order == "low-first" else 1]
        self._words = _as_index(
            (np.array([point.address - first for point in points])[:, None] + words).ravel()
        )
        limits = np.finfo(self._type) if self._type.kind == "f" else np.iinfo(self._type)
        self._range = float(limits.min), float(limits.max)

    def encode(self, values: Floats, image: NDArray[np.uint16]) -> None:
        raw = values[self._points]
        if self._scaled:
            raw = raw / self._scales
        if self._like.mode == "inverted":
            raw = 1 - raw
        if self._type.kind != "f":  # A value that does not fit saturates, as a transducer's does.
            raw = np.clip(np.rint(np.nan_to_num(raw)), *self._range)
        words = raw.astype(self._type).view(">u2")
        if self._like.type == "bit":
            bit = self._like.bit
            words = image[self._words] & ~np.uint16(1 << bit) | words << bit
        image[self._words] = words


def _as_index(places: NDArray[np.intp]) -> NDArray[np.intp] | slice:
    """A slice where they follow one another, as they do by default, since that is quicker."""
    return slice(int(places[0]), int(places[-1]) + 1) if (np.diff(places) == 1).all() else places


class RegisterTable:
    """It spans its points, and a gap between them reads 0. So does a pulse."""

    def __init__(self, points: Sequence[MappedPoint], index: Mapping[str, int]) -> None:
        self._index = index
        self._first = min(point.address for point in points)
        self._end = max(point.address + point.width for point in points)
        self.has_measurements = not all(is_writable(point.name) for point in points)
        alike = defaultdict(list)
        self._at: dict[int, list[MappedPoint]] = defaultdict(list)
        for point in points:
            if point.mode not in PULSES:
                alike[point.type, point.word_order, point.bit, point.mode].append(point)
            for address in range(point.address, point.address + point.width):
                self._at[address].append(point)
        self._groups = [_Alike(group, index, self._first) for group in alike.values()]
        self._image = np.zeros(self._end - self._first, dtype=np.uint16)
        self._encoded: Floats | None = None

    def spans(self, address: int, count: int) -> bool:
        return self._first <= address and address + count <= self._end

    def read(self, values: Floats, address: int, count: int) -> list[int]:
        if values is not self._encoded:
            self._encoded = values
            for group in self._groups:
                group.encode(values, self._image)
        words: list[int] = self._image[address - self._first :][:count].tolist()
        return words

    def commands(self, values: Floats, address: int, words: Sequence[int]) -> dict[int, float] | None:
        """What a write asks for, by point. None if it has no command in it, or only a part of one."""
        end = address + len(words)
        touched = dict.fromkeys(point for at in range(address, end) for point in self._at.get(at, ()))
        writable = [point for point in touched if is_writable(point.name)]
        if not writable or any(
            point.address < address or point.address + point.width > end for point in writable
        ):
            return None
        before = self.read(values, address, len(words))
        commands: dict[int, float] = {}
        for point in writable:
            own = slice(point.address - address, point.address - address + point.width)
            # Written back as it was read, a set point would change by its rounding.
            if list(words[own]) == before[own]:
                continue
            value, at = _decoded(point, words[own]), self._index[point.name]
            if point.mode in PULSES:
                if not value:
                    continue
                value = PULSES[point.mode]
            elif point.mode == "inverted":
                value = 1 - value
            # Told both to open and to close, a breaker opens.
            commands[at] = min(value, commands.get(at, value)) if is_binary(point.name) else value
        return commands


def _decoded(point: MappedPoint, words: Sequence[int]) -> float:
    if point.type == "bit":
        return float(words[0] >> point.bit & 1)
    ordered = words[::-1] if point.word_order == "low-first" else words
    return float(np.array(ordered, dtype=">u2").view(TYPES[point.type])[0]) * point.scale
