"""The tables of a scenario."""


def diesel(name, kva, bus="b1", **others):
    return {"name": name, "kind": "diesel", "bus": bus, "kva": kva, **others}


def inverter(name, kva, bus="b1", **others):
    return {"name": name, "kind": "inverter", "bus": bus, "kva": kva, **others}


def trip(time_s, name):
    return {"time_s": time_s, "trip": name}


def close(time_s, name):
    return {"time_s": time_s, "close": name}


def set_point(time_s, name, kw):
    return {"time_s": time_s, "set": name, "kw": kw}
