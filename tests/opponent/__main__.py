"""python -m tests.opponent N: compare the product with the second calculation on N drawn scenarios."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from tests.opponent.comparison import CAUTIOUS, UNSAFE, disagreements, product
from tests.opponent.drawing import draw


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.opponent", description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--keep", type=Path, help="a folder for the files of each scenario that disagrees")
    options = parser.parse_args()

    counts = Counter(dict.fromkeys(("pass", "fail", "inconclusive", *UNSAFE, *CAUTIOUS), 0))
    with product() as claim_of:
        for seed in range(options.first, options.first + options.count):
            case = draw(seed)
            claim = claim_of(case)
            found = disagreements(case, claim)
            counts.update([claim.verdict, *found])
            for kind, figures in found.items():
                print(f"seed {seed}, {kind}: {figures}", flush=True)
            if found and options.keep:
                case.write(options.keep / str(seed))
    print(", ".join(f"{kind} {count}" for kind, count in counts.items()))
    return int(any(counts[kind] for kind in UNSAFE))


if __name__ == "__main__":
    sys.exit(main())
