"""Run the missing draws of the coverage study, and print its table."""

import argparse
from pathlib import Path

from benchmarks.coverage.cases import all_cases
from benchmarks.coverage.report import report
from benchmarks.coverage.study import run_draw
from benchmarks.store import run_missing


def main() -> None:
    cases = all_cases()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--draws", type=int, default=200, help="draws a case (default 200)")
    parser.add_argument(
        "--cases", nargs="+", choices=list(cases), default=list(cases), metavar="CASE"
    )
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    paths = {name: options.results / f"{name.replace(' ', '_')}.csv" for name in options.cases}
    for name, path in paths.items():
        draws = [{"draw": draw} for draw in range(options.draws)]
        run_missing(path, draws, lambda draw, case=cases[name]: run_draw(case, draw))
    print(report(paths.values()))


if __name__ == "__main__":
    main()
