"""`python -m tests.benchmarks [NAME]...` prints the table in docs/performance.md. Run it on an idle machine."""

import importlib
import sys
from pathlib import Path

if __name__ == "__main__":
    known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"no benchmark {', '.join(sorted(unknown))}; there are: {', '.join(known)}")
    print(
        "| ours | against | ours / theirs | ratio | spread over repeats | target |\n|---|---|---|---|---|---|"
    )
    all_met = True
    for name in sys.argv[1:] or known:
        for row in importlib.import_module(f"tests.benchmarks.bench_{name}").rows():
            print(row, flush=True)
            all_met &= row.met
    sys.exit(0 if all_met else 1)
