"""Real switchboards, and Debian's mbpoll as a second opinion on what they hold."""

import re
import subprocess
from contextlib import contextmanager

from tests.peers import first_line
from tests.processes import INTERRUPTIBLE
from tests.support import COMMAND, program


@contextmanager
def switchboard(*options, port=0):
    """The running command, with its `address`."""
    command = [*COMMAND, "switchboard", "--port", str(port), *map(str, options)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **INTERRUPTIBLE
    ) as board:
        try:
            board.address = first_line(board)
            assert board.address.startswith("127.0.0.1:"), board.stderr.read()
            yield board
        finally:
            board.kill()


def mbpoll(address, *options, write=()):
    host, port = address.split(":")
    command = [program("mbpoll"), "-1", "-0", "-p", port, *map(str, options), host, *map(str, write)]
    output = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
    return re.findall(r"^\[\d+\]:\s+(\S+)", output, re.MULTILINE)


def coils(address, count):
    """mbpoll reads at most 125 at once."""
    parts = (mbpoll(address, "-t", 0, "-r", at, "-c", min(125, count - at)) for at in range(0, count, 125))
    return [state == "1" for part in parts for state in part]
