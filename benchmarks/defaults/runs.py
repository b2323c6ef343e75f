"""Fit the estimators on the draws, and store one row for each."""

import time
import warnings
from pathlib import Path

from benchmarks.defaults.laws import LAWS, draw
from benchmarks.store import Row, run_missing

RESULTS = Path(__file__).parent / "results"


def run_peers(n_draws: int, data: Path | None) -> None:
    from benchmarks.defaults.peers import PEERS

    def run(law: str, number: int) -> list[Row]:
        sample, rows = draw(law, number, data), []
        for name, peer in PEERS.items():
            start = time.process_time()
            with warnings.catch_warnings():
                warnings.resetwarnings()
                warnings.simplefilter("ignore")
                estimate, stderr = peer(sample, number)
            seconds = time.process_time() - start
            error = estimate - sample.truth
            rows.append({"estimator": name, "error": error, "stderr": stderr, "seconds": seconds})
        return rows

    laws = [*LAWS, "ihdp"] if data else list(LAWS)
    tasks = ({"law": law, "number": number} for number in range(n_draws) for law in laws)
    run_missing(RESULTS / "peers.csv", tasks, run)
