"""Drawn sites with switches, and their solutions in plain OpenDSS with the dead parts deleted from the text."""

from typing import NamedTuple

import numpy as np
import opendssdirect


class Section(NamedTuple):
    """A switch from the bus `parent`, and all that is on the far side of it but for other sections."""

    parent: int
    text: str
    load_kw: float
    pv_kw: float


HEAD = """clear
new circuit.site bus1=b0 basekv=12.47 pu=1.0 mvasc3=200 mvasc1=180
new linecode.c nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=10 c0=4 units=km
"""
TAIL = "set voltagebases=[12.47 0.48]\ncalcv\n"
HOLDS = "model=1 vminpu=0.7 vmaxpu=1.2"


def drawn_sections(seed, count=6, pv=True):
    """Section n has the switch `line.sw{n}`, the bus `b{n}` and the loads `a{n}` and `c{n}`. Bus b0 is the source's."""
    rng, sections = np.random.default_rng(seed), []
    for n in range(1, count + 1):
        parent = int(rng.integers(n))
        kw, pv_kw = (
            float(rng.integers(60, 160)),
            float(rng.integers(10, 50)) if pv and rng.random() < 0.6 else 0.0,
        )
        conns = rng.choice(["delta wye", "wye wye", "delta delta"])
        text = f"""new line.sw{n} bus1=b{parent} bus2=s{n} switch=yes
new line.l{n} bus1=s{n} bus2=b{n} linecode=c length={rng.uniform(0.2, 1.5):.2f} units=km
new transformer.t{n} buses=[b{n} v{n}] conns=[{conns}] kvs=[12.47 0.48] kvas=[500 500] xhl=5 %noloadloss=0.4 %imag=1
new load.a{n} bus1=v{n} conn=delta kv=0.48 kw={kw / 2} kvar={kw / 6} {HOLDS}
new load.c{n} bus1=b{n} kv=12.47 kw={kw / 2} kvar={kw / 8} {HOLDS}
"""
        if pv_kw:
            text += rng.choice([
                f"new pvsystem.pv{n} bus1=b{n} kv=12.47 kva=60 pmpp={pv_kw} irradiance=1\n",
                f"new generator.pv{n} bus1=b{n} kv=12.47 kva=60 kw={pv_kw} pf=1\n",
            ])  # fmt: skip
        if rng.random() < 0.4:
            text += f"new capacitor.k{n} bus1=b{n} kv=12.47 kvar=30\n"
        sections.append(Section(parent, text, kw, pv_kw))
    return sections


def text_of(sections, opened=(), more=""):
    fed = fed_sections(sections, opened)
    return HEAD + "".join(sections[n - 1].text for n in fed) + more + TAIL


def fed_sections(sections, opened):
    """By their numbers, once the switches of those in `opened` are open."""
    fed = [0]
    for n, section in enumerate(sections, 1):
        if section.parent in fed and n not in opened:
            fed.append(n)
    return fed[1:]


_plain = opendssdirect.NewContext()


def plain_kva(text):
    """What the source gives."""
    _plain.Text.Commands(text + "set tolerance=1e-8 maxiter=100\nsolve")
    assert _plain.Solution.Converged()
    return -complex(*_plain.Circuit.TotalPower())
