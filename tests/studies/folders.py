"""Reading a study's folder as a user would, and making one from figures worked out by hand."""

import json

import pandas as pd

from tests.support import hil_rig

# Every optimum is proven, and brute force can check it. At 14 customers a mixed case can pass the capacity.
SMALL_RATIOS = ("ratios", "--sizes", "14,40", "--repeats", 3, "--time-limit-s", 200, "--seed", 3)


def study(*arguments, out):
    """What `--json` prints, from a study that must succeed."""
    ended = hil_rig("study", *arguments, "--out", out, "--json")
    assert ended.returncode == 0, ended.stderr
    return json.loads(ended.stdout)


def results(folder):
    return pd.read_csv(folder / "results.csv", engine="python")


def journal(folder):
    """Its whole lines."""
    path = folder / "tasks.jsonl"
    return path.read_bytes().split(b"\n")[:-1] if path.exists() else []


def refusal(ended):
    assert (ended.returncode, ended.stdout) == (2, ""), ended.stderr
    (line,) = ended.stderr.splitlines()
    return line


def row(algorithm, utility, status="heuristic", **more):
    figures = {"capacity_kva": 2000, "utility": utility, "served": 1, "decide_ms": 1.0}
    return {"algorithm": algorithm, "status": status, **figures, **more}


def finished(folder, name, tasks, host="bench"):
    """A finished study of `(task, rows)` pairs. Returns the arguments that open it."""
    folder.mkdir(exist_ok=True)
    settings = {"study": name, "seed": 1, "sizes": [10], "repeats": 2, "time_limit_s": 1}
    plan = {"format": 1, "settings": settings, "tasks": [task for task, _ in tasks]}
    (folder / "study.json").write_text(json.dumps(plan))
    common = {"type": "Done", "host": host, "release": "0.1.0", "cpu_s": 0}
    lines = [json.dumps(common | {"task": task, "rows": rows}) + "\n" for task, rows in tasks]
    (folder / "tasks.jsonl").write_text("".join(lines))
    return name, "--sizes", 10, "--repeats", 2, "--time-limit-s", 1
