"""A small site with nested breakers: cb1 feeds the plant room and, through cb4, the theatres."""

MODEL = """\
Clear
New Circuit.campus basekv=4.16 pu=1.0 bus1=main MVAsc3=2000 MVAsc1=2000
New Line.cb1 bus1=main bus2=plant switch=yes
New Line.cb2 bus1=main bus2=wards switch=yes
New Line.cb3 bus1=main bus2=kitchen switch=yes
New Line.cb4 bus1=plant bus2=surgery switch=yes
New Line.cable bus1=wards bus2=annex r1=0.1 x1=0.1 r0=0.3 x0=0.3 c1=0 c0=0 length=1
New Load.chiller bus1=plant kv=4.16 kw=100 pf=1
New Load.pump bus1=plant kv=4.16 kw=50 pf=1
New Load.theatres bus1=surgery kv=4.16 kw=100 pf=1
New Load.east bus1=wards kv=4.16 kw=100 pf=1
New Load.west bus1=annex kv=4.16 kw=200 pf=1
New Load.ovens bus1=kitchen kv=4.16 kw=200 pf=1
{}
Set VoltageBases=[4.16]
CalcVoltageBases
"""
PV = "New PVSystem.roof bus1={bus} kv=4.16 kva={kw} pmpp={kw}"
LOADS = """\
Tag,Breaker,Bus,Load (kW),PF,Priority,Critical
chiller,CB1,chiller,100,1,3,no
pump,cb1,pump,50,1,3,no
theatres,CB4,theatres,100,1,1,yes
east,CB2,east,100,1,2,no
west,CB2,west,200,1,3,no
ovens,CB3,ovens,200,1,3,no
"""
SETS = [
    {"name": name, "kind": "diesel", "bus": "main", "kva": 800, "isochronous": True} for name in ("g1", "g2")
]
