"""The default average effect beside DoubleML's, on real outcomes under a treatment that does nothing.

Runs only what benchmarks/real_outcomes/results does not hold yet: delete a file there to redo it.
"""

import argparse

from benchmarks.real_outcomes import report, runs
from benchmarks.real_outcomes.sources import REPORTED, TUNING


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.real_outcomes", description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the half on which to try a change")
    tables = list(TUNING if parser.parse_args().tuning else REPORTED)
    fits = [runs.run(contender, tables) for contender in runs.CONTENDERS]
    report.print_tables(*(each[each["table"].isin(tables)] for each in fits))


if __name__ == "__main__":
    main()
