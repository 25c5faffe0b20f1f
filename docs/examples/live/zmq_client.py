"""A controller for `hil-rig live site.toml --zmq 5021`. Start it as `python zmq_client.py [ENDPOINT]`."""

import sys
import time

from bridge import LiveClient, ReplyTimeout

with LiveClient(*sys.argv[1:]) as island:
    island.timeout_s = 2
    try:
        while True:
            points = island.read()
            if points["breaker.chillers.command"] and not points["unit.g2.online"]:
                island.write({"breaker.chillers.command": 0})
            time.sleep(0.01)
    except ReplyTimeout:
        print(f"The run ended at {island.time_s:.1f} s.")
