"""Measure speed and memory, and print each table in Markdown. Keep the machine otherwise idle."""

import argparse
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.speed.contenders import CONTENDERS, OWN_LEARNERS, bare_pool, learners, with_skeif
from benchmarks.speed.growth import growth
from benchmarks.speed.measuring import interleave, make_data, measure
from benchmarks.tables import markdown

ROUNDS = {1_000: 21, 100_000: 7, 1_000_000: 3}


def _compare(calls: dict, n: int, rounds: int) -> pd.DataFrame:
    warm, data = make_data(1000), make_data(n)
    for call, *models in calls.values():
        measure(partial(call, *warm, *models))
    table = interleave(
        {name: partial(call, *data, *rest) for name, (call, *rest) in calls.items()}, rounds
    )
    if not np.allclose(table["estimate"], 1, atol=0.1 + 20 / np.sqrt(n)):
        raise RuntimeError(f"Not every contender estimated the effect of 1:\n{table}")
    return table.assign(
        ratio=table["seconds"] / table["seconds"].iloc[0],
        memory=table["megabytes"] * 2**20 / data[0].nbytes,
    )


def overhead() -> pd.DataFrame:
    """Time over the bare loop's and, in brackets, peak memory over the size of X."""
    rows = []
    for kind in ("linear", "XGBoost"):
        for n, rounds in ROUNDS.items():
            calls = {name: (call, *learners(kind)) for name, call in CONTENDERS.items()}
            table = _compare(calls, n, rounds)
            cells = {
                name: f"{row.ratio:.2f}" + (f" ({row.memory:.1f})" if n > 1e5 else "")
                for name, row in table.iterrows()
            }
            rows.append(
                {
                    "learners": kind,
                    "rows": f"{n:,}",
                    "bare loop, s": table["seconds"].iloc[0],
                    **cells,
                }
            )
    return pd.DataFrame(rows)


def own_learners() -> pd.DataFrame:
    """Each library with its own linear learners."""
    rows = []
    for n, rounds in ROUNDS.items():
        ours, theirs = _compare(OWN_LEARNERS, n, rounds).itertuples()
        times = {"skeif, s": ours.seconds, "dml-rs over skeif": theirs.ratio}
        rows.append({"rows": f"{n:,}", **times, "the same in CPU time": theirs.cpu / ours.cpu})
    return pd.DataFrame(rows)


def two_cores() -> pd.DataFrame:
    """Time with n_jobs=2 over that with 1, with single-threaded learners and workers started."""
    rows = []
    for kind, n in (("linear", 1_000_000), ("XGBoost", 200_000)):
        calls = {
            f"{call.__name__} {jobs}": (call, *learners(kind, threads=1), jobs)
            for call in (with_skeif, bare_pool)
            for jobs in (1, 2)
        }
        with threadpool_limits(1):
            one, two, bare_one, bare_two = _compare(calls, n, 3)["seconds"]
        ratios = {"skeif": two / one, "bare fits": bare_two / bare_one}
        rows.append({"learners": kind, "rows": f"{n:,}", "one job, s": one, **ratios})
    return pd.DataFrame(rows)


def memory() -> pd.DataFrame:
    """Ten million rows with skeif's linear learners: peak memory beyond the inputs."""
    (run,) = _compare({"skeif": OWN_LEARNERS["skeif"]}, 10_000_000, 1).itertuples()
    return pd.DataFrame(
        [{"rows": "10,000,000", "seconds": run.seconds, "over the size of X": run.memory}]
    )


def importing() -> pd.DataFrame:
    """What each statement adds to importing scikit-learn and pandas."""
    rows = []
    for statement in ("import skeif", "from skeif import AverageTreatmentEffect"):
        code = f"import sklearn, pandas, timeit; print(timeit.timeit({statement!r}, number=1))"
        runs = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3)]
        rows.append({"statement": f"`{statement}`", "seconds": np.median(runs)})
    return pd.DataFrame(rows)


PARTS = {
    part.__name__: part for part in (overhead, own_learners, two_cores, memory, importing, growth)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    for name in parser.parse_args().parts:
        print(f"## {name}\n\n{markdown(PARTS[name]())}\n", flush=True)


if __name__ == "__main__":
    main()
