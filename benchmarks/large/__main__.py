"""python -m benchmarks.large [part ...] prints its tables in the manual."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.large import costs, coverage
from benchmarks.tables import markdown

PARTS = {
    "linear": costs.linear,
    "defaults": costs.defaults,
    "xgboost": costs.boosting,
    "ratios": costs.ratios,
    "coverage": lambda folder: coverage.run(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--files", type=Path, help="a folder in which to keep and reuse the tables")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        for name in options.parts or PARTS:
            table = PARTS[name](options.files or Path(scratch))
            print(f"\n## {name}\n\n{markdown(table)}", flush=True)
