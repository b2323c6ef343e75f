"""What LightGBM, CatBoost and XGBoost expect as arguments of `fit`, made from their parameters."""

import inspect
import sys
from collections.abc import Collection, Hashable, Iterator, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit, StratifiedShuffleSplit
from sklearn.pipeline import Pipeline
from threadpoolctl import threadpool_info

from skeif import tables
from skeif.adapters import estimators
from skeif.utils.arrays import Positions

# The parameters that list columns, by name or by position.
COLUMN_LISTS = {
    "lightgbm": (
        *("categorical_feature", "categorical_features", "categorical_column"),
        *("cat_feature", "cat_column"),
    ),
    "catboost": ("cat_features", "text_features", "embedding_features", "ignored_features"),
}
EARLY_STOPPING = {
    "lightgbm": (
        "early_stopping_round",
        "early_stopping_rounds",
        "early_stopping",
        "n_iter_no_change",
    ),
    "catboost": ("early_stopping_rounds", "od_wait", "od_pval", "od_type", "use_best_model"),
    "xgboost": ("early_stopping_rounds",),
}
# Arguments of `fit` that the constructor accepts, but would ignore or misread.
FOR_FIT = {
    "lightgbm": ("callbacks", "eval_metric", *COLUMN_LISTS["lightgbm"]),
    "catboost": ("callbacks",),
}
HELD_OUT = 0.2


def library(part: Any) -> str | None:
    return next(iter(estimators.libraries(part) & set(EARLY_STOPPING)), None)


def stops_early(part: Any) -> bool:
    """Whether it asks for rows to stop on, and does not set some aside itself."""
    return (name := library(part)) is not None and _stops(name, part.get_params())


def _stops(name: str, given: Mapping[str, Any]) -> bool:
    if given.get("eval_fraction"):
        return False
    values = [given.get(key) for key in EARLY_STOPPING[name]]
    asked = any(value and (isinstance(value, str) or value > 0) for value in values)
    return asked or any(map(_is_stopper, given.get("callbacks") or ()))


def _is_stopper(callback: Any) -> bool:
    """Whether it is XGBoost's `EarlyStopping`, or what LightGBM's `early_stopping` returns."""
    if "xgboost" in estimators.libraries(callback):
        return isinstance(callback, sys.modules["xgboost"].callback.EarlyStopping)
    return getattr(callback, "stopping_rounds", 0) > 0


def _fresh(callbacks: Any) -> list[Any]:
    """Copies for one fit, without what earlier fits left in them."""
    copies = [deepcopy(each) for each in callbacks]
    for each in filter(_is_stopper, copies):
        if "xgboost" in estimators.libraries(each):  # LightGBM's start afresh by themselves
            each.stopping_history, each.best_scores, each.current_rounds = {}, {}, 0
            each.data = None  # there is one set to stop on, whatever the user called theirs
    return copies


def _take_out(learner: Any, keys: Collection[str]) -> None:
    """Remove parameters, which set_params can only change."""
    others = {key: value for key, value in learner.get_params().items() if key not in keys}
    vars(learner).clear()
    learner.__init__(**others)


def facing(learner: Any) -> Iterator[Any]:
    """The boosters that see the learner's table as it is given, with no transformer before them."""
    if isinstance(learner, Pipeline):
        steps = [part for _, part in learner.steps if hasattr(part, "fit")]
        yield from facing(steps[0]) if steps else ()
    elif library(learner):
        yield learner
    elif hasattr(learner, "get_params") and not estimators.is_frozen(learner):
        for key, value in learner.get_params(deep=False).items():
            if key == "estimators":
                yield from (each for _, member in value for each in facing(member))
            elif key != "final_estimator" and hasattr(value, "fit") and not isinstance(value, type):
                yield from facing(value)


def follow_columns(learner: Any, moves: Mapping[Hashable, Hashable | None]) -> None:
    """Rewrite lists of columns for a table in which some were renamed, moved or left out (None)."""
    direct = list(facing(learner))
    for part in filter(library, estimators.parts(learner)):
        # After a transformer, a position is that of one of its outputs.
        faces = any(part is each for each in direct)
        for key, listed in _column_lists(part, part.get_params()).items():
            moved = [moves.get(c, c) if faces or isinstance(c, str) else c for c in listed]
            if moved != listed:
                part.set_params(**{key: [each for each in moved if each is not None]})


def _column_lists(part: Any, given: Mapping[str, Any]) -> dict[str, list[Any]]:
    found = {}
    for key in COLUMN_LISTS.get(library(part) or "", ()):
        value = given.get(key)
        if isinstance(value, str):  # LightGBM's "0,1" and "name:a,b"
            texts = [] if value in ("", "auto") else value.removeprefix("name:").split(",")
            named = value.startswith("name:")
            found[key] = [int(each) if each.isdigit() and not named else each for each in texts]
        elif value is not None:
            found[key] = [value] if isinstance(value, int) else list(value)
    return found


def label_positions(table: tables.Table) -> list[int]:
    """The positions of a frame's columns of text or categories."""
    if not tables.is_frame(table) or tables.is_frame_of_numbers(table):
        return []
    head = tables.take_rows(table, np.arange(min(table.shape[0], 64)))
    columns = (tables.get_column(head, j).infer_objects() for j in range(table.shape[1]))
    return [j for j, column in enumerate(columns) if column.dtype.kind in "OU"]


def fit_arguments(
    learner: Any, X: Any, y: Any, keywords: dict[str, Any], groups: Any
) -> tuple[Any, Any, dict[str, Any]]:
    """The table, target and keywords for `learner.fit`. It may change the learner's parameters."""
    name, given = library(learner) or "", learner.get_params()
    lists, stops = _column_lists(learner, given), _stops(name, given)
    names = tables.column_names(X) or []
    positions = {key: [_position(c, key, names) for c in listed] for key, listed in lists.items()}
    listed = {position for each in positions.values() for position in each}
    if given.get("callbacks"):
        given["callbacks"] = _fresh(given["callbacks"])
        learner.set_params(callbacks=given["callbacks"])
    if moved := [key for key in FOR_FIT.get(name, ()) if key in given]:
        _take_out(learner, moved)
        keywords = {
            key: given[key] for key in ("callbacks", "eval_metric") if key in moved
        } | keywords
    if name == "lightgbm" and lists:
        keywords = {"categorical_feature": sorted(listed.union(label_positions(X)))} | keywords
    if name == "catboost":
        if unlisted := [j for j in label_positions(X) if j not in listed]:
            positions["cat_features"] = sorted(positions.get("cat_features", []) + unlisted)
            learner.set_params(cat_features=positions["cat_features"])
        if not {"allow_writing_files", "train_dir", "save_snapshot"} & set(learner.get_params()):
            learner.set_params(allow_writing_files=False)  # all folds would write to one folder
        # It would take every core, past the limit that a parallel fit sets for other libraries.
        limits = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "openmp"]
        if limits and learner.get_params().get("thread_count", -1) == -1:
            learner.set_params(thread_count=min(limits))
    if not stops or {"eval_set", "eval_X"} & set(keywords):
        return X, y, keywords

    X, y, weights = tables.as_table(X), np.asarray(y), keywords.get("sample_weight")
    train, test = _stopping_split(learner, y, weights, groups)
    table, target = tables.take_rows(X, test), y[test]
    held = None if weights is None else weights[test]
    keywords = keywords | ({} if weights is None else {"sample_weight": weights[train]})
    if name == "catboost":
        positions.pop("ignored_features", None)
        keywords["eval_set"] = sys.modules[name].Pool(table, target, weight=held, **positions)
    elif name == "xgboost":
        keywords |= {"eval_set": [(table, target)], "verbose": False}
        keywords["sample_weight_eval_set"] = None if held is None else [held]
    else:
        newer = "eval_X" in inspect.signature(learner.fit).parameters
        keywords |= (
            {"eval_X": table, "eval_y": target} if newer else {"eval_set": [(table, target)]}
        )
        keywords["eval_sample_weight"] = None if held is None else [held]
    return tables.take_rows(X, train), y[train], keywords


def _position(column: Any, key: str, names: list[Hashable]) -> int:
    if not isinstance(column, str):
        return int(column)
    if column not in names:
        seen = f"has the columns {names}" if names else "has no names, so give positions"
        raise ValueError(f"its {key} lists {column!r}, but the table that it is given {seen}.")
    return names.index(column)


def _stopping_split(
    learner: Any, y: np.ndarray, weights: Any, groups: Any
) -> tuple[Positions, Positions]:
    """Rows to train on and rows to stop on: whole clusters, and every class in the first."""
    given, classifies = learner.get_params(), estimators.classifies(learner)
    seed = next((given[k] for k in ("random_state", "random_seed", "seed") if given.get(k)), 0)
    rows = np.arange(len(y)) if weights is None else np.flatnonzero(weights)
    kind = StratifiedShuffleSplit if classifies else ShuffleSplit
    splitter = (kind if groups is None else GroupShuffleSplit)(
        20, test_size=HELD_OUT, random_state=seed
    )
    try:
        for train, test in splitter.split(rows, y[rows], None if groups is None else groups[rows]):
            if not classifies or np.isin(y, y[rows[train]]).all():
                return np.sort(rows[train]), np.sort(rows[test])
    except ValueError:
        pass
    raise ValueError(
        f"early stopping sets aside a fifth of its {len(rows)} training rows, and there are too few "
        "rows, clusters or examples of a class for that. Give it a fixed number of trees."
    )
