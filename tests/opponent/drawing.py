"""Small unbalanced feeders of about 1 MVA, with events and delays that lie near what they can stand."""

import math
from random import Random

from tests.opponent.calculation import TRIPS
from tests.opponent.case import Battery, Case, Control, Customer, Load, Unit
from tests.opponent.island import ROOT3

STATED = [
    "model=2",
    "model=5",
    "model=5 vminpu=0.7 vlowpu=0",
    "model=1 vminpu=0.6 vlowpu=0",
    "vminpu=0.7",
    "vminpu=0.95 vlowpu=0.5 vmaxpu=1.05",
    "model=3 vminpu=0.8",
    "model=4 vminpu=0.75 vlowpu=0.3",
]


def draw(seed):
    random = Random(seed)
    case = Case(
        seed,
        category=random.choice(list(TRIPS)),
        overload=random.choice([1.0, 1.05, 1.1, 1.2, 1.2, 1.2, 1.5, 2.0]),
        knee_pu=random.choice([0.85, 0.85, 0.85, 0.7, 0.95]),
        breaker_ms=random.choice([0, 20, 50, 50, 83]),
        start_on=random.random() < 0.7,
    )
    buses = _network(random, case)
    _loads(random, case, buses)
    if random.random() < 0.45:
        for _ in range(random.choice([1, 1, 2])):
            _unit(
                random,
                case,
                buses,
                random.choice(["PVSystem", "PVSystem", "Storage", "Storage", "Generator"]),
            )
        case.absorb_kw = random.choice([None, 0.0, 100.0, 2000.0])
    _events(random, case)
    if random.random() < 0.35:
        case.reserve_kva = round(random.uniform(0, 0.5) * min(kva for _, kva in case.events))
    clearing_ms = random.choice([ms for pu, ms in TRIPS[case.category] if pu < 1])
    near_ms = round(clearing_ms * random.uniform(0.6, 1.3))
    case.latency_ms = max(1, random.choice([2, 20, near_ms - case.breaker_ms, random.randint(1, 400)]))
    return case


def draw_with_generation(seed):
    """PV and a battery that cover much of the load, one loss, a quick link and the default settings."""
    random = Random(seed)
    case = Case(seed)
    buses = _network(random, case)
    _loads(random, case, buses, most=4, most_shares=2)  # Few enough to try every set.
    for kind in ("PVSystem", "Storage"):
        _unit(random, case, buses, kind)
    case.events = [
        (0, round(1.5 * _demand_kva(case))),
        (1000, round(random.uniform(0.2, 0.7) * _demand_kva(case))),
    ]
    return case


def _network(random, case):
    """Returns the phases of each bus that can take a load."""
    kv = random.choice([4.16, 12.47, 12.47, 24.9])
    ohms = kv**2  # One per unit, on 1 MVA.
    x = ohms * random.choice([0.0005, 0.005, 0.03])
    case.kv["plant"] = kv
    case.network.append(
        f"New Circuit.drawn bus1=plant basekv={kv} pu={random.choice([1.0, 1.0, 1.03, 1.05])} "
        f"r1={x / 5:.5f} x1={x:.5f} r0={x / 5:.5f} x0={x:.5f}"
    )
    buses = {}

    def line(start, end, phases, r_pu):
        r, x = ohms * r_pu, ohms * r_pu * random.uniform(0.7, 2)
        nodes = "".join(f".{phase}" for phase in phases)
        text = f"New Line.{end} phases={len(phases)} bus1={start}{nodes} bus2={end}{nodes} length=1 c1=0 c0=0"
        text += f" r1={r:.5f} x1={x:.5f} r0={2 * r:.5f} x0={2.5 * x:.5f}"
        if random.random() < 0.2:
            amps = round(random.uniform(900, 2200) / (ROOT3 * kv), 1)
            text += f" normamps={amps}"
            case.ratings.append((f"Line.{end}", 1, amps))
        case.network.append(text)
        case.kv[end], buses[end] = kv, phases

    control = random.choice(["regulator", "capacitor", None, None, None, None])
    line("plant", "b1", (1, 2, 3), random.uniform(0.02, 0.07) if control else random.uniform(0.001, 0.03))
    trunk = ["b1"]
    if control == "regulator":
        _regulator(random, case)
        buses["boosted"], trunk = (1, 2, 3), ["boosted"]
    elif control:
        _switched_capacitor(random, case)
    for name in ["b2", "b3"][: random.randint(0, 2)]:
        line(random.choice(trunk), name, (1, 2, 3), random.uniform(0.001, 0.02))
        trunk.append(name)
    if random.random() < 0.3:
        line(random.choice(trunk), "spur", (random.randint(1, 3),), random.uniform(0.005, 0.04))
    if random.random() < 0.4:
        kva = random.choice([750, 1500, 2500])
        case.network.append(
            f"New Transformer.service phases=3 windings=2 buses=[{random.choice(trunk)} low] kvs=[{kv} 0.48] "
            f"conns=[{random.choice(['delta', 'delta', 'wye'])} wye] kvas=[{kva} {kva}] xhl=4 %loadloss=1"
        )
        case.ratings.append(("Transformer.service", 2, kva / (ROOT3 * 0.48)))
        case.kv["low"], buses["low"] = 0.48, (1, 2, 3)
    if random.random() < 0.35:
        case.network.append(
            f"New Capacitor.fixed bus1={random.choice(trunk)} kv={kv} kvar={random.randint(50, 450)}"
        )
    return buses


def _regulator(random, case):
    kv = case.kv["boosted"] = case.kv["plant"]
    ratio = round(1000 * kv / ROOT3 / 120, 3)
    volts, band = random.choice([120, 123, 125, 126]), random.choice([2, 3])
    delay_s, tap_s = random.choice([1, 5, 15, 30]), random.choice([0.5, 2])
    case.network += [
        f"New Transformer.reg phases=3 windings=2 buses=[b1 boosted] kvs=[{kv} {kv}] kvas=[9000 9000] xhl=0.1",
        f"New RegControl.reg transformer=reg winding=2 vreg={volts} band={band} ptratio={ratio} "
        f"delay={delay_s} tapdelay={tap_s}",
    ]
    low_v, high_v = ratio * (volts - band / 2), ratio * (volts + band / 2)
    case.controls.append(
        Control(
            "Transformer.reg", "boosted", low_v, high_v, 1000 * delay_s, 1000 * delay_s, round(1000 * tap_s)
        )
    )


def _switched_capacitor(random, case):
    kv = case.kv["plant"]
    ratio = round(1000 * kv / ROOT3 / 120, 3)
    on = random.choice([112, 115, 118])
    off = on + random.choice([9, 12])
    on_s, off_s, dead_s = random.choice([1, 4, 15]), random.choice([1, 4, 15]), random.choice([5, 30])
    case.network += [
        f"New Capacitor.switched bus1=b1 kv={kv} kvar={random.randint(150, 450)}",
        f"New CapControl.switched capacitor=switched element=Line.b1 terminal=2 type=voltage ptratio={ratio} "
        f"onsetting={on} offsetting={off} delay={on_s} delayoff={off_s} deadtime={dead_s}",
    ]
    case.controls.append(
        Control(
            "Capacitor.switched", "b1", ratio * on, ratio * off, 1000 * on_s, 1000 * off_s, 0, 1000 * dead_s
        )
    )


def _place(random, case, buses, single):
    """A bus, some of its phases, and how OpenDSS wires an element from those to ground."""
    bus = random.choice(list(buses))
    phases = (random.choice(buses[bus]),) if random.random() < single else buses[bus]
    kv = case.kv[bus] / (ROOT3 if len(phases) == 1 else 1)
    return bus, phases, f"phases={len(phases)} bus1={bus}.{'.'.join(map(str, phases))} kv={kv:.6f}"


def _loads(random, case, buses, most=5, most_shares=3):
    count, single = random.randint(3, most), random.choice([0.1, 0.4, 0.7])
    for n in range(count):
        bus, phases, wiring = _place(random, case, buses, single)
        ours = n < 2 or random.random() < 0.75
        stated = random.choice(STATED) if random.random() < 0.3 else ""
        point = None
        if n and ours and random.random() < 0.2:
            point, stated = f"bus.{bus}" if len(phases) == 3 else f"{bus}.{phases[0]}", ""
        elif len(buses[bus]) == 3 and random.random() < 0.25:
            nodes = "1.2.3" if len(phases) == 3 else f"{phases[0]}.{phases[0] % 3 + 1}"
            wiring = f"phases={len(phases)} bus1={bus}.{nodes} conn=delta kv={case.kv[bus]}"
        size_kw = 1100 / count * (1 if len(phases) == 3 else 0.5) * (1 if ours else 0.5)
        shares = random.randint(2, most_shares) if ours else 1
        demands = []
        for _ in range(shares):
            kw = round(size_kw / shares * random.uniform(0.4, 1.6), 1)
            demands.append((kw, round(kw * random.uniform(-0.1, 0.8), 1)))
        if ours:
            case.customers += [Customer(n, kw, kvar, random.randint(1, 100)) for kw, kvar in demands]
        kw, kvar = (round(sum(column), 1) for column in zip(*demands, strict=True))
        case.loads.append(Load(f"load{n}", bus, wiring, kw, kvar, stated, point))


def _unit(random, case, buses, kind):
    bus, phases, properties = _place(random, case, buses, single=0.2)
    kw = round(random.uniform(40, 400) * len(phases) / 3)
    properties += random.choice(["", " vminpu=0.85 vmaxpu=1.2"])
    battery = None
    if kind == "Generator":
        properties += f" kw={kw} pf={random.choice([1, 0.9])}"
    elif kind == "PVSystem":
        properties += f" kva={kw} pmpp={kw} irradiance={random.choice([1, 0.7])} %cutin=0 %cutout=0"
        if case.shape_ms is None and random.random() < 0.4:
            case.shape_ms, case.start_minute = (
                random.choice([20_000, 60_000, 3_600_000]),
                random.randrange(1440),
            )
            sun = " ".join(str(random.choice([0, 0.3, 0.6, 1, 1])) for _ in range(24))
            case.network.append(f"New LoadShape.sun npts=24 sinterval={case.shape_ms // 1000} mult=[{sun}]")
            properties += " daily=sun"
    else:
        charging, efficiency, idling = random.random() < 0.2, random.choice([90, 100]), random.choice([0, 1])
        kw = kw // 3 if charging else kw
        kwh = round(kw * random.choice([random.uniform(3, 60), 7200]) / 3600, 4)
        properties += (
            f" kva={kw} kwrated={kw} kwhrated={4 * kwh:.4f} %stored={75 if charging else 45} %reserve=20"
            f" %idlingkw={idling} %effcharge={efficiency} %effdischarge={efficiency}"
            f" state={'charging' if charging else 'discharging'}"
        )
        battery = Battery(charging, kwh, efficiency / 100, kw * idling / 100)
    case.units.append(Unit(f"{kind}.unit{len(case.units)}", bus, phases, properties, battery))


def _demand_kva(case):
    return math.hypot(sum(load.kw for load in case.loads), sum(load.kvar for load in case.loads))


def _events(random, case):
    full = _demand_kva(case) * random.uniform(1.1, 2.0)
    low = _demand_kva(case) * random.uniform(0.25, 0.95)
    between = random.uniform(low, (low + full) / 2)

    def soon():
        return random.choice([random.randint(20, 200), random.randint(100, 2500)])

    def later():
        return random.choice([random.randint(1000, 6000), random.randint(10_000, 70_000)])

    steps, gap = random.randint(3, 7), soon()
    changes = random.choice(
        [
            [(later(), low)],
            [(later(), between), (soon(), low)],
            [(later(), low), (later(), full)],
            [(later(), low), (soon(), full), (soon(), between)],
            [(later(), between), (later(), full), (soon(), low), (later(), between)],
            [(gap if n else later(), full + (low - full) * (n + 1) / steps) for n in range(steps)],
        ]
    )
    case.events = [(0, round(full if random.random() < 0.9 else between))]
    for gap_ms, kva in changes:
        case.events.append((case.events[-1][0] + gap_ms, round(kva)))
