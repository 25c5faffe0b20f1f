"""The points' latest values, in memory that the stepping process writes and the others read."""

import mmap
import secrets
import struct
import sys
import tempfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Floats

MOST_SERVERS = 4
# The checksum, then PointSnapshot's own numbers.
_CHECKSUM, _HEAD = struct.Struct("<Q"), struct.Struct(f"<qqq{MOST_SERVERS}q")
_FIRST_SLOT = 8


class PointSnapshot(NamedTuple):
    """`step` rises with each one, `news` with each event, and `taken` with each order taken from each server."""

    step: int
    time_ns: int
    news: int
    taken: tuple[int, ...]
    values: Floats


class SharedSnapshot:
    """Two slots, written in turn, and a byte that names the newer. So a writer that is frozen holds up no reader.

    A checksum finds a torn read, whatever order the processor stores in. Without `name` the memory is new.
    """

    def __init__(self, points: int, name: str | None = None) -> None:
        self._slot_size = _CHECKSUM.size + _HEAD.size + 8 * points
        size = _FIRST_SLOT + 2 * self._slot_size
        self._file: Path | None = None
        if sys.platform == "win32":
            self.name = name or f"hil-rig-{secrets.token_hex(8)}"
            self._memory = mmap.mmap(-1, size, tagname=self.name)
            return
        if name is None:
            # A page of a file on a disk can block its writer while it is flushed.
            folder = "/dev/shm" if Path("/dev/shm").is_dir() else None
            with tempfile.NamedTemporaryFile(prefix="hil-rig-", dir=folder, delete=False) as new:
                new.truncate(size)
            name, self._file = new.name, Path(new.name)
        self.name = name
        with Path(name).open("r+b") as file:
            self._memory = mmap.mmap(file.fileno(), size)

    def unlink(self) -> None:
        """Once every reader has it open: then not even a kill leaves a file behind."""
        if self._file:
            self._file.unlink(missing_ok=True)

    def write(self, snapshot: PointSnapshot) -> None:
        body = _HEAD.pack(*snapshot[:3], *snapshot.taken) + snapshot.values.tobytes()
        slot = 1 - self._memory[0]
        start = _FIRST_SLOT + slot * self._slot_size
        self._memory[start : start + self._slot_size] = _CHECKSUM.pack(zlib.crc32(body)) + body
        self._memory[0] = slot

    def read(self, last: PointSnapshot | None = None) -> PointSnapshot:
        """The newest, which is `last` itself if there is none since. One must have been written."""
        while True:
            start = _FIRST_SLOT + self._memory[0] * self._slot_size
            if last and _HEAD.unpack_from(self._memory, start + _CHECKSUM.size)[0] == last.step:
                return last
            copy = self._memory[start : start + self._slot_size]
            body = memoryview(copy)[_CHECKSUM.size :]
            if _CHECKSUM.unpack_from(copy)[0] == zlib.crc32(body):
                step, time_ns, news, *taken = _HEAD.unpack_from(body)
                return PointSnapshot(step, time_ns, news, tuple(taken), np.frombuffer(body[_HEAD.size :]))
