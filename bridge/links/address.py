"""Network addresses as people write them."""

import re
from typing import NamedTuple

LOOPBACK = "127.0.0.1"

_HOST = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def parse_address(text: str, default_port: int | None = None) -> Address:
    """`HOST:PORT`, or `PORT` on loopback, or `HOST` where there is a default port. Raises ValueError."""
    host, colon, port = text.strip().rpartition(":")
    if port and not colon and not port.isdigit():
        host, port = port, str(default_port)
    host = host or LOOPBACK
    if not (_HOST.fullmatch(host) and re.fullmatch("[0-9]{1,5}", port) and int(port) <= 65535):
        raise ValueError(f'"{text}" is not HOST:PORT with a port up to 65535')
    return Address(host, int(port))
