"""Limit the threads of BLAS and OpenMP, safely when several Python threads do so at once.

threadpoolctl's own contexts each restore what they found, so two that overlap leave the lower
limit behind. Here a library runs at the lowest limit that is still asked for.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that it lacks
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )

# For a library and a thread (None for all threads): its own limit, then those asked for.
_limits: dict[tuple[str, int | None], list[int]] = {}
_process_wide: dict[str, bool] = {}


@contextmanager
def thread_limit(threads: int = sys.maxsize, user_api: str | None = None) -> Iterator[None]:
    """At most so many threads for the work of this one. On leaving, the old limits are back."""
    with ExitStack() as stack:
        for library in _libraries(len(sys.modules)):
            if user_api in (None, library.user_api):
                stack.enter_context(_limited(library, threads))
        yield


# For work on thin matrices, where more threads only slow it and change its last digits.
# It gives a context or a decorator, and leaves the threads of tree learners alone.
one_thread = partial(thread_limit, 1, "blas")


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> list[Any]:
    """The search is slow, so it is repeated only after an import, which may have loaded more."""
    return ThreadpoolController().lib_controllers


@contextmanager
def _limited(library: Any, threads: int) -> Iterator[None]:
    with lock:
        own = library.num_threads or 1
        key = library.filepath, None if _is_process_wide(library, own) else threading.get_ident()
        limits = _limits.setdefault(key, [own])
        limits.append(threads)
    try:
        with lock:
            _set(library, min(library.num_threads or 1, threads))
        yield
    finally:
        with lock:
            limits.remove(threads)
            if len(limits) == 1:
                del _limits[key]
            if limits[0] > 1:  # one thread may have been someone else's limit, lifted since
                _set(library, min(limits))


def _is_process_wide(library: Any, own: int) -> bool:
    """Whether a limit set in one thread holds in all. It depends on the build, so it is tried."""
    if library.filepath not in _process_wide and own > 1:
        other = threading.Thread(target=_set, args=(library, 1))
        other.start()
        other.join()
        _process_wide[library.filepath] = library.num_threads != own
        _set(library, own)
    return _process_wide.get(library.filepath, False)


def _set(library: Any, threads: int) -> None:
    if library.num_threads not in (None, threads):
        # Recent versions of threadpoolctl obey only the first thread that limits OpenBLAS.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(threads)
        release(force=True)
