"""PSCAD's side of the stand-in transport, around a model. Written from the vendor's message layouts."""

import socket
import struct
import sys
import threading
from contextlib import suppress

from tests.external.gateway import vendor

COMPLETE = bytes.fromhex("ffff0000")


class Pscad:
    """Runs `model(time_s, our values) -> its values` in a thread, one call a step.

    `channels` maps an id to how many values PSCAD sends and receives. After `steps` it does as `ending`
    says: "finish" repeats its last values for all time, "vanish" hangs up, and "freeze" falls silent.
    With `defaults` its first step does not wait for our values.
    """

    def __init__(
        self,
        folder,
        model,
        channels,
        steps,
        *,
        step_s=0.001,
        time_s=None,
        ending="finish",
        start_s=0.0,
        defaults=False,
    ):
        self.model, self.channels, self.steps, self.step_s = model, channels, steps, step_s
        self.ending, self.start_s, self.defaults = ending, start_s, defaults
        self.completed = False
        self.stopped = threading.Event()
        self.received = []
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(120)
        time_s = round(steps * step_s, 9) if time_s is None else time_s
        library = vendor.transport()
        self.cfg = folder / "cosim_40001.cfg"
        self.cfg.write_text(
            f"Version: 1\nClient: 40001\nAddress: 127.0.0.1\nPort: {self.listener.getsockname()[1]}\n"
            f"ComFabx86: {library}\nComFabx64: {library}\nTime: {time_s}\n",
            "utf-8",
        )
        self.thread = threading.Thread(target=self.run, daemon=True)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            # Each ends a wait for a client that never came, on its own system.
            self.listener.close() if sys.platform == "win32" else self.listener.shutdown(socket.SHUT_RDWR)
        self.thread.join(30)
        self.listener.close()

    def run(self):
        with suppress(OSError, EOFError), self.listener.accept()[0] as self.client:
            self.client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self.client.makefile("rb") as self.incoming:
                self.greet()
                values = self.simulate()
                self.stopped.set()
                if self.ending == "finish":
                    with suppress(OSError):  # The client may have said that it is complete, and left.
                        self.send_values(sys.float_info.max, values)
                while self.ending != "vanish":
                    self.completed |= self.read() == COMPLETE

    def greet(self):
        entries = [
            struct.pack(">4i", 1, id, 8 * gets, 8 * gives) for id, (gives, gets) in self.channels.items()
        ]
        self.write(struct.pack(">Ii", 0xCAFEF00D, len(entries)) + b"".join(entries))
        self.read()

    def simulate(self):
        first_s = self.start_s + 1.5 * self.step_s if self.defaults else 0.0
        held = {id: (first_s, [0.0] * gets) for id, (_, gets) in self.channels.items() if gets}
        time_s, values = self.start_s, [0.0] * sum(gives for gives, _ in self.channels.values())
        for _ in range(self.steps):
            time_s += self.step_s  # Summed, so that it drifts from the client's times by rounding.
            while any(until_s < time_s for until_s, _ in held.values()):
                message = self.read()
                id, until_s, *ours = struct.unpack(f">Id{len(message) // 8 - 1}d", message)
                held[id] = until_s, ours
            self.received.append([value for _, ours in held.values() for value in ours])
            values = self.model(time_s, self.received[-1])
            self.send_values(time_s, values)
        return values

    def send_values(self, time_s, values):
        for id, (gives, _) in self.channels.items():
            if gives:
                self.write(struct.pack(f">Id{gives}d", id, time_s, *values[:gives]))
                values = values[gives:]

    def write(self, message):
        self.client.sendall(struct.pack(">H", len(message)) + message)

    def read(self):
        length = self.incoming.read(2)
        if not length:
            raise EOFError
        return self.incoming.read(int.from_bytes(length))
