"""CURVE keys, in ZeroMQ's certificate files.

DIR/controller.key_secret   stays with the controller, as does allowed/
DIR/allowed/NAME.key        one for each client that may connect
DIR/controller.key          goes to each client, with its own
DIR/NAME.key_secret
"""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from bridge.errors import SetupError

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

CONTROLLER = "controller"
DEFAULT_CLIENT = "plant"


def make_keys(folder: Path, clients: Iterable[str] = (DEFAULT_CLIENT,)) -> list[Path]:
    """Write the pairs that `folder` lacks, never replacing a key. Returns the new files."""
    public_files = {CONTROLLER: folder / f"{CONTROLLER}.key"}
    for name in clients:
        if not re.fullmatch(r"\w[\w.-]*", name) or name.lower() == CONTROLLER:
            raise SetupError(
                f'"{name}" cannot name a client: use letters, digits, - and _, and not "{CONTROLLER}"'
            )
        public_files[name] = folder / "allowed" / f"{name}.key"
    written = []
    try:
        (folder / "allowed").mkdir(parents=True, exist_ok=True)
        for name, public_file in public_files.items():
            secret_file = folder / f"{name}.key_secret"
            if secret_file.exists() or public_file.exists():
                continue
            public, secret = zmq.curve_keypair()
            text = f'curve\n    public-key = "{public.decode()}"\n'
            _create(secret_file, f'{text}    secret-key = "{secret.decode()}"\n', 0o600)
            _create(public_file, text, 0o644)
            written += [secret_file, public_file]
    except OSError as error:
        raise SetupError(f"{folder}: cannot write the keys: {error.strerror}") from None
    return written


def _create(path: Path, text: str, mode: int) -> None:
    # The mode is given at creation, so a secret is never readable by others, even for a moment.
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        file.write(text)


def secure_client(socket: zmq.Socket[bytes], folder: Path, name: str) -> None:
    socket.curve_publickey, socket.curve_secretkey = _read(folder / f"{name}.key_secret", secret=True)
    socket.curve_serverkey = _read(folder / f"{CONTROLLER}.key")[0]


def secure_server(socket: zmq.Socket[bytes], folder: Path) -> "ThreadAuthenticator":
    """Admit only the allowed clients. The caller stops the authenticator that this returns."""
    from zmq.auth.thread import ThreadAuthenticator  # It loads asyncio, which plain use can do without.

    socket.curve_publickey, socket.curve_secretkey = _read(folder / f"{CONTROLLER}.key_secret", secret=True)
    if not [_read(path) for path in (folder / "allowed").glob("*.key")]:
        raise SetupError(f"{folder / 'allowed'} holds no client's key: add one with hil-rig keys")
    socket.curve_server = True
    authenticator = ThreadAuthenticator(socket.context)
    authenticator.start()
    authenticator.configure_curve("*", str(folder / "allowed"))
    return authenticator


def _read(path: Path, secret: bool = False) -> tuple[bytes, bytes]:
    from zmq.auth.certs import load_certificate

    try:
        public_key, secret_key = load_certificate(path)
    except (OSError, ValueError):
        raise SetupError(f"{path} is missing or holds no key: make keys with hil-rig keys") from None
    if len(public_key) != 40 or (secret and len(secret_key or b"") != 40):
        raise SetupError(f"{path} does not hold a whole key")
    return public_key, secret_key or b""
