"""A town of four 250 kW customers behind a short line, small enough to work out by hand.

On a source of capacity C, a load of L kVA sags to 1.2 x C/L x 0.85² pu.
"""

HEAD = """
new circuit.town bus1=mill basekv=11 r1=0 x1=0.001 r0=0 x0=0.001
new line.main bus1=mill bus2=town r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0
"""
LOAD = "new load.houses bus1=town kv=11 kw=1000 pf=1\n"
CUSTOMERS = "id,bus,p_kw,q_kvar,utility\n" + "".join(f"c{n},houses,250,0,{9 - n}\n" for n in range(4))


def sag_pu(capacity_kva, load_kva, overload=1.2, knee_pu=0.85):
    return overload * capacity_kva / load_kva * knee_pu**2


def settings(table, profile, model=LOAD, customers=CUSTOMERS, head=HEAD):
    """`profile` maps a time to a capacity. `table` writes a file."""
    rows = "".join(f"{time_s},{kva}\n" for time_s, kva in profile.items())
    return {
        "feeder": table(f"{head}{model}\nset voltagebases=[11]\ncalcv\n", "town.dss"),
        "customers": table(customers),
        "capacity_profile": table(f"time_s,capacity_kva\n{rows}", "capacity.csv"),
        "start_on": True,
        "reserve_kva": 5,
    }
