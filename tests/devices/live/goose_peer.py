"""A relay on libiec61850, which is GPL, so that this only ever runs as a program of its own.

    python goose_peer.py INTERFACE DESCRIPTION

It is set up from the JSON of `live --describe`, and trips the chillers when g2 is lost. Before that, it sends one
trip of every breaker that is marked as a test. When its input closes, it prints what it received.
"""

import json
import select
import sys
import time
from pathlib import Path

import pyiec61850.pyiec61850 as iec

interface, rows = sys.argv[1], json.loads(Path(sys.argv[2]).read_text())["points"]
by_name = {row["name"]: row for row in rows if row["role"] != "Close"}
receiver, subscribers = iec.GooseReceiver_create(), {}
iec.GooseReceiver_setInterfaceId(receiver, interface)
for name in ("unit.g2.online", "frequency_hz"):
    subscribers[name] = iec.GooseSubscriber_create(by_name[name]["control_block"], None)
    iec.GooseSubscriber_setAppId(subscribers[name], by_name[name]["appid"])
    iec.GooseReceiver_addSubscriber(receiver, subscribers[name])
iec.GooseReceiver_startThreadless(receiver)

chillers = by_name["breaker.chillers.command"]
address = iec.CommParameters()
address.appId, address.vlanId, address.vlanPriority = chillers["appid"], 0, 4
iec.CommParameters_setDstAddress(address, *bytes.fromhex(chillers["mac"].replace("-", "")))
publisher = iec.GoosePublisher_create(address, interface)
iec.GoosePublisher_setGoCbRef(publisher, "RelayOfItsOwnName/LLN0$GO$trips")
iec.GoosePublisher_setDataSetRef(publisher, "RelayOfItsOwnName/LLN0$trips")
iec.GoosePublisher_setConfRev(publisher, 1)
iec.GoosePublisher_setTimeAllowedToLive(publisher, 2000)
trips = [iec.MmsValue_newBoolean(False) for row in rows if row["appid"] == chillers["appid"]]
data_set = iec.LinkedList_create()
for trip in trips:
    iec.LinkedList_add(data_set, trip)


def value(name, read):
    values = iec.GooseSubscriber_getDataSetValues(subscribers[name])
    return values and read(iec.MmsValue_getElement(values, by_name[name]["member"]))


def publish(tripped, test=False):
    for member, trip in enumerate(trips):
        iec.MmsValue_setBoolean(trip, member in tripped)
    iec.GoosePublisher_setSimulation(publisher, test)
    iec.GoosePublisher_increaseStNum(publisher)
    iec.GoosePublisher_publish(publisher, data_set)


states, frequencies_hz, was_online, due_s = [], [], None, 0.0
while not select.select([sys.stdin], [], [], 0.002)[0]:
    while iec.GooseReceiver_tick(receiver):
        frequencies_hz.append(value("frequency_hz", iec.MmsValue_toFloat))
        online, subscriber = value("unit.g2.online", iec.MmsValue_getBoolean), subscribers["unit.g2.online"]
        numbers = [iec.GooseSubscriber_getStNum(subscriber), iec.GooseSubscriber_getSqNum(subscriber)]
        if online is not None and numbers not in states[-1:]:
            states.append(numbers)
        if online != was_online:
            if was_online is None:
                publish(range(len(trips)), test=True)
            publish([] if online else [chillers["member"]])
            was_online = online
    if was_online is not None and time.monotonic() > due_s:
        iec.GoosePublisher_publish(publisher, data_set)
        due_s = time.monotonic() + 0.2
print(json.dumps({"states": states, "lowest_hz": min(filter(None, frequencies_hz), default=None)}))
