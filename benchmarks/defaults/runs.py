"""Fit the estimators on the draws, and store one row for each."""

import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier

from benchmarks.defaults.laws import IHDP_REPLICATIONS, LAWS, Draw, draw
from benchmarks.defaults.outside_laws import OUTSIDE_LAWS
from benchmarks.store import Row, load, run_missing
from skeif import AverageTreatmentEffect

RESULTS = Path(__file__).parent / "results"
# Multiples of share / (√n_arm · ln n_arm), tried as floors beside clip="auto".
FLOORS = (0, 3, 12, 24)
WARNINGS = {"neighbours": "Some confounding is left", "unsettled": "has not settled"}
SIZES = (1_000, 10_000, 100_000, 1_000_000)


def _tasks(laws: Iterable[str], n_draws: int, data: Path | None) -> list[Row]:
    return [
        {"law": law, "number": number}
        for number in range(n_draws)
        for law in laws
        if law != "ihdp" or (data and number < IHDP_REPLICATIONS)
    ]


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result and its CPU time. Several laws are meant to draw warnings."""
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.resetwarnings()
        warnings.simplefilter("ignore")
        return function(*arguments, **options), time.process_time() - start


def _fit(sample: Draw, seed: int, predictions: Any = None, **options: Any) -> tuple[Any, float]:
    effect = AverageTreatmentEffect(random_state=seed, verbose=False, **options)
    return _timed(effect.fit, sample.X, sample.y, sample.treatment, predictions=predictions)


def _default_fit(sample: Draw, seed: int) -> tuple[Any, Row]:
    """The fit; and its CPU time, with whether it warned of confounding that the models missed."""
    effect, seconds = _fit(sample, seed)
    warned = any(words in str(effect.warnings_) for words in WARNINGS.values())
    return effect, {"seconds": round(seconds, 2), "warned": int(warned)}


def _errors(sample: Draw, fits: dict[str, Any]) -> Row:
    return {
        f"{name}_{what}": float(f"{value:.4g}")
        for name, fit in fits.items()
        for what, value in (("error", fit.estimate_ - sample.truth), ("stderr", fit.stderr_))
    }


def _with_propensity(predictions: pd.DataFrame, chance: np.ndarray) -> pd.DataFrame:
    return predictions.assign(**{"propensity[0]": 1 - chance, "propensity[1]": chance})


def _oracle(sample: Draw, seed: int) -> Any:
    means = pd.DataFrame({"outcome[0]": sample.control_mean, "outcome[1]": sample.treated_mean})
    return _fit(sample, seed, _with_propensity(means, sample.propensity))[0]


def run_skeif(n_draws: int, data: Path | None) -> None:
    """The default fit; then TMLE, other floors and the oracle, which need no learner."""

    def run(law: str, number: int) -> Row:
        sample = draw(law, number, data)
        refit = partial(_fit, sample, number)
        default, notes = _default_fit(sample, number)
        predictions = default.predictions_
        fits = {"skeif": default, "tmle": refit(predictions, method="tmle")[0]}
        chance, sizes = predictions["propensity[1]"].to_numpy(), np.bincount(sample.treatment)
        for multiple in FLOORS:
            floors = (
                sizes / sizes.sum() * np.minimum(multiple / np.sqrt(sizes) / np.log(sizes), 0.5)
            )
            floored = _with_propensity(predictions, np.clip(chance, floors[1], 1 - floors[0]))
            fits[f"floor{multiple}"] = refit(floored, clip=None)[0]
        if sample.propensity is not None:
            fits["oracle"] = _oracle(sample, number)
        return {**notes, **_errors(sample, fits)}

    run_missing(RESULTS / "skeif.csv", _tasks([*LAWS, "ihdp"], n_draws, data), run)


def run_outside(n_draws: int) -> None:
    def run(law: str, number: int) -> Row:
        sample = OUTSIDE_LAWS[law].draw(number)
        default, notes = _default_fit(sample, number)
        fits = {"skeif": default, "oracle": _oracle(sample, number)}
        return {**notes, **_errors(sample, fits)}

    run_missing(RESULTS / "outside.csv", _tasks(OUTSIDE_LAWS, n_draws, None), run)


def stored_peer_draws() -> int:
    """How many draws are stored for every law."""
    stored = load(RESULTS / "peers.csv")
    return (
        int(stored.groupby("law")["number"].nunique().reindex(LAWS, fill_value=0).min())
        if len(stored)
        else 0
    )


def run_peers(laws: Iterable[str], n_draws: int, data: Path | None) -> None:
    def run(law: str, number: int) -> list[Row]:
        from benchmarks.defaults.peers import PEERS

        sample, rows = draw(law, number, data), []
        for name, peer in PEERS.items():
            (estimate, stderr), seconds = _timed(peer, sample, number)
            error = estimate - sample.truth
            rows.append({"estimator": name, "error": error, "stderr": stderr, "seconds": seconds})
        return rows

    run_missing(RESULTS / "peers.csv", _tasks(laws, n_draws, data), run)


def run_per_arm(n_draws: int, data: Path | None) -> None:
    """One outcome model for each arm, on the laws that should favour it."""

    def run(law: str, number: int) -> Row:
        sample = draw(law, number, data)
        return _errors(sample, {"per_arm": _fit(sample, number, pool=False)[0]})

    run_missing(RESULTS / "per_arm.csv", _tasks(["rare_treatment", "ihdp"], n_draws, data), run)


def run_calibration(n_draws: int) -> None:
    """Ten fully grown trees as the propensity model: their votes are far too confident."""

    def run(law: str, number: int) -> Row:
        sample = draw(law, number)
        raw = _fit(sample, number, propensity_model=RandomForestClassifier(10))[0]
        calibrated = _fit(sample, number, raw.predictions_, calibrate=True)[0]
        return _errors(sample, {"raw": raw, "calibrated": calibrated})

    run_missing(RESULTS / "calibration.csv", _tasks(["smooth", "weak_overlap"], n_draws, None), run)


def run_scaling() -> None:
    """Sizes rise, so the process's peak memory is that of the latest fit."""

    def run(rows: int) -> Row:
        _fit(LAWS["small_trial"].draw(0), 0)  # Imports xgboost before anything is timed.
        sample = LAWS["smooth"].draw(0, rows)
        fit, seconds = _fit(sample, 0)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
        return {"seconds": seconds, "megabytes": megabytes, **_errors(sample, {"skeif": fit})}

    run_missing(RESULTS / "scaling.csv", [{"rows": rows} for rows in SIZES], run)
