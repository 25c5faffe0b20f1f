"""Prints what a program can rely on, in whichever hil-rig Python finds. It runs on the releases too.

Its argument is a controller's endpoint, and it writes into the working folder.
"""

import builtins
import inspect
import io
import json
import re
import sys
from contextlib import redirect_stdout
from enum import Enum
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import typer.main

from hil_rig.cli.app import app

PACKAGES = "bridge", "dss_models", "hil_rig", "hil_rig.compliance", "hil_rig.curtailment"
# Beyond what those export: the manual's ways to extend the rig, and the settings.
NAMED = (
    "bridge.links.link:Link", "hil_rig.arrays:compiled", "hil_rig.curtailment.registry:Algorithm",
    "hil_rig.experiment:conduct_run", "hil_rig.loop.controller:serve", "hil_rig.loop.plant:Observation",
    "hil_rig.loop.plant:Plant", "hil_rig.scenario.settings:Scenario", "hil_rig.waveforms:write_pscad_files",
)  # fmt: skip
STUDY = "study ratios --sizes 12 --repeats 1 --workers 1 --out study --json"
SWEEP = (
    "sweep islanding --customers 20 --assume-latency-ms 5 --vary breaker_ms=50,200 --workers 1 --no-confirm "
    "--out sweep --json"
)
PRINTING = (
    "run islanding --customers 20 --deadline-ms 60000 --controller {endpoint} --out first --json",
    "report first --json",
    "replay first --controller {endpoint} --out second --json",
    "compare first second --json",
    "export first",
    "export first --table decisions",
    "solve loads.csv --capacity 0 --json",
    "feeder canadian-4bus --json",
    "check-voltage trace.csv --json",
    "check-controller {endpoint} --json",
    "pscad --describe --json",
    "udp udp-plant --describe --json",
    STUDY,
    SWEEP,
)


def parameter(place, default, **more):
    """`place` is None for one that is given only by name. An object's class may have been renamed."""
    default = re.sub(r"^<\w+\.", "<", re.sub(r"^(\w+\(|<.* at 0x).*", "an object", default))
    return {"place": place, "default": default, **more}


def parameters(function):
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.VAR_KEYWORD:
            found["**"] = parameter(None, "{}")
        else:
            default = "required" if each.default is each.empty else repr(each.default)
            found[each.name] = parameter(None if each.kind is each.KEYWORD_ONLY else place, default)
    return found


def members(base):
    assigned = re.findall(r"\bself\.(\w+)(?=(?:, self\.\w+)*(?:: [^=\n]+)? = )", inspect.getsource(base))
    names = {*vars(base), *inspect.get_annotations(base), *assigned}
    return [name for name in names if name[0] != "_" or name in ("__enter__", "__len__")]


def described(name, public):
    thing = public[name]
    if not inspect.isclass(thing):
        return {name: parameters(thing) if inspect.isfunction(thing) else {}}
    found = {name: {} if issubclass(thing, Enum | Exception) else parameters(thing)}
    for other, base in (vars(builtins) | public).items():
        if inspect.isclass(base) and base in thing.__mro__:
            found[f"{name} is a {other}"] = {}
    for base in thing.__mro__:
        for member in members(base) if base.__module__.partition(".")[0] in PACKAGES else ():
            value = getattr(thing, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            found[f"{name}.{member}"] = parameters(value) if is_method else {}
    return found


def flags(command):
    found = {}
    for each in command.params:
        default = "required" if each.required else repr(each.default)
        if each.param_type_name == "argument":
            found["argument"] = parameter(0, default, values=each.nargs)
        else:
            kind = {"is_flag": each.is_flag, "repeatable": each.multiple}
            found |= dict.fromkeys(each.opts + each.secondary_opts, parameter(None, default, **kind))
    return found


def keys(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}/{key}"
            yield from keys(inner, f"{path}/{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from keys(inner, f"{path}/[]")


def printed(line, endpoint):
    """The keys of a command's JSON, or the columns of its CSV with their places."""
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8")) as stream:
        app(line.format(endpoint=endpoint).split(), standalone_mode=False)
    text = stream.buffer.getvalue().decode("utf-8-sig")
    if line.endswith("--json"):
        return {key: {} for key in keys(json.loads(text), f"{line}: ")}
    return {line: {name: parameter(place, "") for place, name in enumerate(text.splitlines()[0].split(","))}}


def surface(endpoint):
    found = {f"hil-rig {name}": flags(each) for name, each in typer.main.get_command(app).commands.items()}
    exported = [f"{package}:{name}" for package in PACKAGES for name in import_module(package).__all__]
    public = {name: resolve_name(name) for name in (*exported, *NAMED)}
    for name in public:
        found |= described(name, public)
    Path("loads.csv").write_text("id,p_kw,q_kvar,utility\n")
    Path("trace.csv").write_text("time_s,v_pu\n" + "".join(f"{step / 100},0.3\n" for step in range(50)))
    for line in PRINTING:
        if f"hil-rig {line.split()[0]}" in found:
            found |= printed(line, endpoint)
    return found


if __name__ == "__main__":
    print(json.dumps(surface(sys.argv[1])))
