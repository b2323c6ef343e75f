"""Run the missing draws of the study of hard data, and print its table."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.hard import arms, doses
from benchmarks.hard.report import report
from benchmarks.store import run_missing


def main() -> None:
    cases = {case.name: case for case in (*arms.CASES, *doses.CASES)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard", description=__doc__)
    parser.add_argument("--draws", type=int, default=400, help="draws a case (default 400)")
    parser.add_argument(
        "--cases", nargs="+", choices=list(cases), default=list(cases), metavar="CASE"
    )
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--saved", type=Path, help="a folder to keep and reuse predictions in")
    options = parser.parse_args()
    draws, stored = [{"draw": draw} for draw in range(options.draws)], {}
    for case in map(cases.get, options.cases):
        run = partial(case.run, saved=options.saved)
        stored[case.name] = run_missing(options.results / f"{case.file}.csv", draws, run)
    print(report(stored))


if __name__ == "__main__":
    main()
