"""Read rows in blocks, and put them in an order that does not depend on the user's."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from skeif.learners.default.encoding import Matrix, dense

MAX_MEAN_COPIES = 5
# Few enough for the work on them to stay in the processor's cache.
BLOCK_ROWS = 8000


def dense_blocks(matrix: Matrix) -> Iterator[tuple[slice, np.ndarray]]:
    """Dense blocks of rows, so that memory for the work on them does not grow with the table."""
    for start in range(0, matrix.shape[0], BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        yield rows, np.ascontiguousarray(dense(matrix[rows]))


def arrange(
    X: Matrix, y: np.ndarray, weight: np.ndarray, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The positions of the rows to train on, their weights with mean 1, and their cluster codes.

    If equal rows of X always have equal targets, and are few, they are copies and no coincidence.
    Each then becomes one row with their total weight, so that no held-out row has a copy in training.
    """
    key = np.concatenate([_fingerprint(block) for _, block in dense_blocks(X)])
    order = np.argsort(key)
    if not np.diff(key[order]).all():
        order = np.lexsort((weight, y, key))
    key, y, weight = key[order], y[order], weight[order]
    codes = None if groups is None else pd.factorize(groups[order], use_na_sentinel=False)[0]

    is_repeat = key[1:] == key[:-1]
    differs = np.diff(y) != 0 if codes is None else (np.diff(y) != 0) | (np.diff(codes) != 0)
    firsts = np.flatnonzero(np.append(True, ~is_repeat))
    if not differs[is_repeat].any() and len(order) <= MAX_MEAN_COPIES * len(firsts):
        order, weight = order[firsts], np.add.reduceat(weight, firsts)
        codes = None if codes is None else codes[firsts]
    if codes is not None and codes.max() + 1 in (1, len(codes)):
        codes = None
    return order, weight / weight.mean(), codes


def _fingerprint(block: np.ndarray) -> np.ndarray:
    """A hash of each row. Adding zero makes -0.0 and 0.0 alike."""
    hashes = pd.util.hash_array((block + 0.0).ravel()).reshape(block.shape)
    odd = pd.util.hash_array(np.arange(block.shape[1])) | np.uint64(1)
    return (hashes * odd).sum(axis=1, dtype=np.uint64)
