import sys

from bridge import Client
from hil_rig import Recorder

endpoint, out = sys.argv[1:]
bids = [400, 300, 200, 100], [120, 90, 80, 20], [9, 3, 5, 1]  # kW, kvar, utility
with Client(endpoint) as client, Recorder(client, *bids, out=out, buses=["source"]) as recorder:
    client.bid(*bids)
    load = 0j
    for start_s, capacity_kva in (0.0, 1200.0), (1.0, 450.0), (2.0, 1200.0):
        decision = client.decide(capacity_kva, start_s)
        recorder.event(start_s, capacity_kva, decision)
        for ms in range(1000):
            if ms >= 50 + decision.round_trip_ns / 1e6:  # The breakers take 50 ms more.
                load = complex(decision.served @ bids[0], decision.served @ bids[1])
            limit_kva = 1.2 * capacity_kva  # Past it the source's voltage gives way.
            v_pu = 1.0 if abs(load) <= limit_kva else 0.85**2 * limit_kva / abs(load)
            recorder.sample(start_s + ms / 1000, [v_pu], load.real, load.imag)
print(recorder.summary["verdict"], recorder.folder / "report.html")
