"""Small islands, with losses and delays that lie near what they can stand.

A feature is one function and one entry in `FEATURES`. Each has random numbers of its own, so a new one leaves the
rest of a seed's island as it was.
"""

from random import Random

from tests.opponent.dynamic.site import MAIN_BUS, Site

# The range of each figure that a data sheet may give. The others stay at their defaults.
FIGURES = {
    "diesel": {
        "inertia_s": (0.6, 3.0),
        "droop": (0.025, 0.05),
        "actuator_s": (0.03, 0.12),
        "engine_s": (0.05, 0.3),
        "xd": (1.4, 2.2),
        "xd_transient": (0.24, 0.38),
        "x_subtransient": (0.13, 0.21),
        "td_transient_s": (2.0, 5.0),
        "avr_gain": (100, 250),
        "field_max_pu": (4.0, 7.0),
        "loading_s": (2.0, 15.0),
        "reset_s": (0.8, 3.0),
    },
    "inverter": {
        "droop": (0.008, 0.04),
        "voltage_droop": (0.03, 0.07),
        "current_limit_pu": (1.15, 2.0),
        "x_pu": (0.1, 0.2),
        "filter_s": (0.008, 0.03),
        "loading_s": (2.0, 15.0),
        "reset_s": (0.8, 3.0),
    },
}


def draw(seed):
    site = Site()
    for feature in FEATURES:
        feature(Random(f"{seed} {feature.__name__}"), site)
    return site


def _between(random, low, high):
    return round(random.uniform(low, high), 3)


def _hz(site, of_sixty):
    return round(of_sixty * site.nominal_hz / 60, 2)


def _rated_kw(unit):
    return unit.get("kw", unit["kva"] * {"diesel": 0.8, "inverter": 1.0}[unit["kind"]])


def _demand_kw(site):
    return sum(customer["p_kw"] for customer in site.customers)


def network(random, site):
    site.nominal_hz = random.choice([60, 60, 50])
    site.base_kva = random.choice([1000, 3000, 8000])
    for number in range(1, random.choice([1, 1, 1, 1, 1, 2, 3, 4])):
        z_pu = _between(random, 0.003, 0.03) * complex(1, _between(random, 1, 3))
        site.lines.append({"start": random.choice(site.buses), "end": f"b{number}", "z_pu": z_pu})


def units(random, site):
    kinds = random.choice([["diesel"], ["diesel"], ["inverter"], *[["diesel", "diesel", "inverter"]] * 2])
    count, isochronous = random.choice([2, 2, 3, 3, 4]), random.choice([0, 0, 0.5, 1, 1])
    site.settings["source"] = []
    for number in range(1, count + 1):
        kind, kva = random.choice(kinds), round(site.base_kva / count * random.uniform(0.6, 1.6))
        unit = {"name": f"g{number}", "kind": kind, "bus": random.choice(site.buses), "kva": kva}
        stated = random.choice([0.2, 0.7, 1])
        for name, (low, high) in FIGURES[kind].items():
            if random.random() < stated:
                unit[name] = _between(random, low, high)
        if random.random() < 0.3:
            unit["kw"] = round(kva * random.uniform(0.7, 0.9))
        if random.random() < isochronous:
            unit["isochronous"] = True
        if kind == "diesel" and (site.lines or random.random() < 0.4):
            unit["voltage_droop"] = _between(random, 0.02, 0.06)
        site.units.append(unit)
    site.settings["absorb_kw"] = 2 * site.base_kva


def losses(random, site):
    """One unit always stays. A loss may come before the decision on the one before has landed."""
    on, off = [unit["name"] for unit in site.units], []
    time_s, site.settings["event"] = _between(random, 0.5, 3), []
    for _ in range(random.choice([1, 1, 2, 2, 2, 3, 4])):
        lost = len(on) > 1 and (not off or random.random() < 0.65)
        source, target = (on, off) if lost else (off, on)
        target.append(name := source.pop(random.randrange(len(source))))
        site.events.append({"time_s": time_s, "trip" if lost else "close": name})
        gap_s = _between(random, *random.choice([(0.03, 0.4), (0.4, 4), (4, 15), (15, 60)]))
        time_s = round(time_s + gap_s, 3)


def loads(random, site):
    count = random.randint(6, 16)
    sizes = [random.uniform(0.3, 1.7) for _ in range(count)]
    total_kw = sum(map(_rated_kw, site.units)) * random.uniform(0.68, 0.9)
    for number, size in enumerate(sizes):
        p_kw = round(total_kw * size / sum(sizes), 1)
        site.customers.append(
            {
                "id": f"c{number}",
                "bus": random.choice(site.buses),
                "p_kw": p_kw,
                "q_kvar": round(p_kw * random.uniform(0.05, 0.6), 1),
                "utility": _between(random, 1, 100),
            }
        )
    site.settings["start_on"] = True


def priorities(random, site):
    if random.random() < 0.4:
        for customer in site.customers:
            customer["priority"] = random.randint(1, 3)
    if random.random() < 0.25:
        critical = random.choice(site.customers)
        for customer in site.customers:
            customer["critical"] = "yes" if customer is critical else "no"


def grid(random, site):
    """The site islands before its first loss or in place of it, and may return."""
    if random.random() > 0.25:
        return
    start_s = site.events[0]["time_s"]
    if random.random() < 0.4:
        site.events.clear()
        more = random.uniform(1.2, 1.8)
        for customer in site.customers:
            customer["p_kw"], customer["q_kvar"] = (round(more * customer[n], 1) for n in ("p_kw", "q_kvar"))
    site.settings["event"] = site.shifted(_between(random, 0.2, 20)).events
    site.events.insert(0, {"time_s": start_s, "trip": "grid"})
    if random.random() < 0.35:
        time_s = round(site.events[-1]["time_s"] + random.uniform(2, 40), 3)
        site.events.append({"time_s": time_s, "close": "grid"})
    loading = random.uniform(0.4, 0.85)
    for unit in site.units:
        if random.random() < 0.85:
            unit["start_kw"] = round(loading * _rated_kw(unit))
    site.grid_pu = _between(random, 0.03, 0.15) * complex(0.2, 1)


def pv(random, site):
    if random.random() < 0.25:
        kw = round(_demand_kw(site) * random.uniform(0.05, 0.3))
        site.pv.append({"name": "roof", "bus": random.choice([MAIN_BUS, *site.buses]), "kw": kw})


def pick_up(random, site):
    if random.random() < 0.3:
        site.settings["pickup_s"] = random.choice([0, 0.5, 5])
    if not site.pv and all(unit.get("isochronous") for unit in site.units) and random.random() < 0.2:
        if any(event.get("trip") == "grid" for event in site.events):
            return  # Our units have no control of their kvar beside the grid.
        site.settings.update(start_on=False, event=site.shifted(60).events)


def relays(random, site):
    if random.random() < 0.4:
        first_hz, step_hz = random.uniform(58.3, 59.4), random.uniform(0.2, 0.5)
        count = random.randint(1, 3)
        site.settings["ufls"] = [
            {
                "below_hz": _hz(site, first_hz - stage * step_hz),
                "delay_s": random.choice([0, 0.05, 0.1, 0.3]),
                "share": _between(random, 0.08, 0.55 / count),
                **random.choice([{}, {}, {"measure_ms": 30}, {"breaker_ms": 80}]),
            }
            for stage in range(count)
        ]


def controller(random, site):
    algorithms = ["gra"] * 6 + ["gua", "gda", "gra-plus"]
    if "ufls" in site.settings:
        algorithms.append("none")
    latency_ms = _between(random, *random.choice([(1, 60), (60, 250), (150, 600), (400, 2500)]))
    site.settings.update(
        algorithm=random.choice(algorithms),
        assume_latency_ms=latency_ms,
        breaker_ms=random.choice([20, 50, 50, 83, 130]),
        category=random.choice(["I", "II", "II", "III"]),
    )
    if site.settings["algorithm"] != "none" and random.random() < 0.25:
        site.settings["pre_arm"] = True
    if random.random() < 0.3:
        site.settings["headroom"] = _between(random, 0.06, 0.2)


def detection(random, site):
    if random.random() < 0.4:
        site.settings["detect_ms"] = _between(random, 2, 80)


def limits(random, site):
    figures = {
        "min_hz": _hz(site, random.uniform(56.6, 58.8)),
        "max_hz": _hz(site, random.uniform(60.7, 62.5)),
        "min_pu": _between(random, 0.6, 0.9),
        "max_pu": _between(random, 1.05, 1.2),
        "rocof_hz_s": _between(random, 5, 20),
    }
    if random.random() < 0.3:
        site.settings["limits"] = {
            name: figures[name] for name in random.sample(list(figures), random.randint(1, 3))
        }


def protection(random, site):
    settings = {
        "81U": _hz(site, random.uniform(57, 58.7)),
        "81O": _hz(site, random.uniform(60.6, 61.8)),
        "27": _between(random, 0.75, 0.92),
        "59": _between(random, 1.04, 1.12),
    }
    if random.random() < 0.3:
        site.settings["protection"] = [
            {
                "unit": random.choice(site.units)["name"],
                "function": function,
                "setting": settings[function],
                "delay_s": _between(random, *random.choice([(0.05, 0.5), (0.5, 5)])),
            }
            for function in random.sample(list(settings), random.randint(1, 3))
        ]


def loss_of_pv(random, site):
    if site.pv and random.random() < 0.5:
        time_s = random.choice(site.events)["time_s"] + _between(random, *random.choice([(0.05, 1), (1, 20)]))
        site.events.append({"time_s": round(time_s, 3), "trip": f"PVSystem.{site.pv[0]['name']}"})
        site.events.sort(key=lambda event: event["time_s"])


def breakers(random, site):
    """Rows share breakers, which may be nested. They are switches of the model, or only names in the list."""
    if random.random() > 0.4:
        return
    in_model, own_times, tables = random.random() < 0.7, random.random() < 0.4, []
    for customer in site.customers:
        if tables and random.random() < 0.3:
            customer.update(random.choice(tables))
            continue
        name, parent = (
            f"cb{len(tables) + 1}",
            random.choice(tables) if tables and random.random() < 0.25 else None,
        )
        table = {"breaker": name, "bus": (parent or customer)["bus"]}
        if in_model:
            site.switches.append({"start": table["bus"], "end": name})
            table["bus"] = name
        else:
            table["parent"] = parent["breaker"] if parent else ""
        if own_times:
            table["breaker_ms"] = random.choice(["", 30, 100])
        customer.update(table)
        tables.append(table)
    for pv in site.pv:
        if in_model and random.random() < 0.7:
            pv["bus"] = random.choice(tables)["bus"]
    free = [breaker.name for breaker in site.breakers()]
    for stage in site.settings.get("ufls", []):
        count = max(round(stage.pop("share") * len(tables)), 1)
        stage["breakers"] = [free.pop(random.randrange(len(free))) for _ in range(min(count, len(free)))]
    if "ufls" in site.settings:
        site.settings["ufls"] = [stage for stage in site.settings["ufls"] if stage["breakers"]]


def loss_of_a_line(random, site):
    """It cuts off some load, and perhaps PV. It may be closed again."""
    if random.random() > 0.25:
        return
    if site.lines:
        name = random.choice(site.lines)["end"]
        if random.random() < 0.85:  # Otherwise the site may split into two live islands.
            for unit in site.units:
                unit["bus"] = MAIN_BUS
    else:
        name = "spur"
        moved = random.sample([breaker.name for breaker in site.breakers() if len(breaker.path) == 1], 1)
        for breaker in site.breakers():
            for row in breaker.rows:
                if breaker.path[-1] in moved and row["bus"] == MAIN_BUS:
                    row["bus"] = name
        for switch in site.switches:
            if switch["end"] in moved:
                switch["start"] = name
        site.switches.insert(0, {"start": MAIN_BUS, "end": name})
        for pv in site.pv:
            if pv["bus"] == MAIN_BUS and random.random() < 0.5:
                pv["bus"] = name
    time_s = random.choice(site.events)["time_s"]
    for verb in ["trip", "close"][: random.randint(1, 2)]:
        time_s = round(time_s + _between(random, *random.choice([(0.05, 1), (1, 20)])), 3)
        site.events.append({"time_s": time_s, verb: f"Line.{name}"})
    site.events.sort(key=lambda event: event["time_s"])


def load_shape(random, site):
    """Sudden steps among the events, or slow ones over some minutes."""
    if random.random() > 0.2 or not site.settings["start_on"]:
        return
    slow = random.random() < 0.35
    time_s, site.shape = site.events[0]["time_s"], [(0, 1.0)]
    for _ in range(random.randint(1, 3)):
        time_s = round(time_s + _between(random, *((60, 200) if slow else (0.5, 25))), 3)
        site.shape.append((time_s, round(site.shape[-1][1] * random.uniform(0.8, 1.25), 3)))
    hold_off_s = random.choice([5, 20, 60])
    site.settings.update(
        hold_off_s=hold_off_s, duration_s=round(max(time_s, site.events[-1]["time_s"]) + hold_off_s + 10)
    )


FEATURES = [
    network, units, losses, loads, priorities, grid, pv, pick_up, relays, controller, detection, limits, protection,
    loss_of_pv, breakers, loss_of_a_line, load_shape,
]  # fmt: skip
