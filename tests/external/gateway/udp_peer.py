"""A simulator with the signals of udp-plant: `python -m tests.external.gateway.udp_peer FRAME PORT lockstep|free`.

It prints its own port, and on the end of its input the last values that it received.
"""

import json
import socket
import struct
import sys
import threading
import time
from contextlib import suppress

from tests.external.gateway.source_model import Source

RECEIVED = {"gtnet": ">65f", "opal-rt": "<8x65d", "villas": ">16x65f"}


def frame(kind, step, values):
    if kind == "opal-rt":
        return struct.pack("<hih5d", 1, step, 40, *values)
    header = struct.pack(">BBHIII", 0x20, 0, 5, step, step // 1000, step % 1000 * 10**6)
    return (header if kind == "villas" else b"") + struct.pack(">5f", *values)


def main(kind, port, pace):
    link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    link.bind(("127.0.0.1", 0))
    link.settimeout(0.2 if pace == "lockstep" else 0)
    print(link.getsockname()[1], flush=True)
    stop = threading.Thread(target=sys.stdin.read)
    stop.start()
    source, ours, step, answered = Source(loss_s=1e9), [0.0] * 65, 0, False
    while stop.is_alive():
        step += 1
        values = [step / 1000, *source.feed(step / 1000, *ours[:2]), source.v_pu]
        link.sendto(frame(kind, step, values), ("127.0.0.1", int(port)))
        with suppress(TimeoutError, BlockingIOError):
            while True:
                ours = struct.unpack(RECEIVED[kind], link.recv(2000))
                if not answered:
                    source.loss_s, answered = step / 1000 + 0.4, True
                if pace == "lockstep":
                    break
        if pace == "free":
            time.sleep(0.001)
    print(json.dumps(ours))


if __name__ == "__main__":
    main(*sys.argv[1:])
