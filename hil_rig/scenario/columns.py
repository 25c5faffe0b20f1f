"""The columns of the customer table and of the capacity profile, and the headings that each goes by."""

from hil_rig.tables.headings import KVA, KVAR, KW, TIME, Field

ID = Field("id", ("id", "bidid", "loadid", "customerid", "name"))
# Stands in for the id where the table has neither that nor a customer.
LABEL = Field("id", ("loadname", "tag", "consumer", "equipment", "load", "description"))
CUSTOMER = Field("customer", ("customer", "customerid"))
BUS = Field("bus", ("bus", "busname", "busid", "bus1", "node"))
P = Field("p_kw", ("p", "activepower", "realpower", "power", "load", "demand", ""), KW)
Q = Field("q_kvar", ("q", "reactivepower", "load", "demand", ""), KVAR)
S = Field("s_kva", ("s", "apparentpower", "load", "demand", ""), KVA)
PF = Field("pf", ("pf", "powerfactor", "cosphi", "cosφ"), {"": 1.0, "pu": 1.0, "%": 0.01})
LEADING = Field("leading", ("leading", "leadlag", "laglead", "leadinglagging", "laggingleading", "pftype"))
UTILITY = Field("utility", ("utility",))
CRITICAL = Field("critical", ("critical", "iscritical", "criticalload"))
PRIORITY = Field("priority", ("priority", "loadpriority"))
# The opposite of critical. It is read only from a column that the user names.
SHEDDABLE = Field("sheddable", ("sheddable",))
OF_CUSTOMERS = (ID, CUSTOMER, BUS, P, Q, S, PF, LEADING, UTILITY, CRITICAL, PRIORITY, SHEDDABLE)

_SPANS = {"second": 1.0, "minute": 60.0, "mins": 60.0, "hr": 3600.0, "hrs": 3600.0}
# With the empty stem, a unit alone is a heading: Hour.
WHEN = Field(
    "time_s",
    (*TIME.stems, "datetime", "dateandtime", "timeofday", "localtime", "starttime", "start", "elapsed", ""),
    {**TIME.units, **_SPANS},
)
DATE = Field("date", ("date", "day", "days"))
_SUPPLY = ("available", "availablepower", "generation", "supply", "output", "power", "limit", "p")
CAPACITY = Field("capacity_kva", ("capacity", "availablecapacity", "s", "", *_SUPPLY), KVA)
CAPACITY_KW = Field("capacity_kw", CAPACITY.stems, KW)
# Beside the kVA, only these are a limit: a logger's "Output (kW)" is not.
LIMIT_KW = Field("capacity_kw", ("capacity", "availablecapacity", "available", "availablepower", "limit"), KW)
OF_PROFILES = (WHEN, DATE, CAPACITY, CAPACITY_KW)
