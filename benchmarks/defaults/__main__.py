"""Coverage and error of the average effect with default learners, beside the peers.

Runs only what benchmarks/defaults/results does not hold yet: delete a file there to redo it.
"""

import argparse
from pathlib import Path

from benchmarks.defaults import report, runs
from benchmarks.defaults.laws import LAWS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.defaults", description=__doc__)
    parser.add_argument("--draws", type=int, default=200, help="draws of each law for skeif")
    parser.add_argument(
        "--peer-draws",
        type=int,
        default=runs.stored_peer_draws() or 60,
        help="draws for the slower peers (default: as many as are stored, or else 60)",
    )
    laws = [*LAWS, "ihdp"]
    parser.add_argument("--peer-laws", nargs="+", choices=laws, default=laws, metavar="LAW")
    parser.add_argument(
        "--data",
        type=Path,
        help="folder of ihdp_100.npz: arrays X, and treatment, y, mu0, mu1 with a row for each "
        "replication, from the IHDP files of github.com/victor5as/RieszLearning",
    )
    parser.add_argument("--figure", type=Path, help="where to save the figure")
    options = parser.parse_args()

    runs.run_scaling()
    runs.run_skeif(options.draws, options.data)
    runs.run_outside(options.draws)
    runs.run_per_arm(min(options.draws, 40), options.data)
    runs.run_calibration(min(options.draws, 60))
    runs.run_peers(options.peer_laws, min(options.draws, options.peer_draws), options.data)
    report.print_tables()
    if options.figure:
        report.draw_figure(options.figure)


if __name__ == "__main__":
    main()
