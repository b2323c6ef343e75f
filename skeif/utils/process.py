"""Leave the process as it was found, whatever the libraries that a fit calls do to it."""

import multiprocessing
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from skeif.utils.threads import lock, thread_limit

Warned = tuple[str, type[Warning], str, int]

# From Python 3.14 each thread can have its own warning filters, and nothing needs repair.
SHARED_FILTERS = not getattr(sys.flags, "context_aware_warnings", False)

_threads_inside: list[int] = []
_restorers: list[ExitStack] = []
_recorders: dict[int, list[Warned]] = {}


@contextmanager
def process_preserved() -> Iterator[None]:
    """Put back the thread limits, the warning filters and multiprocessing's start method.

    scikit-learn and pandas save and restore the filters around their own work, which goes wrong
    when two threads do so at once. So the state is saved only when no other thread is inside
    this context, and the last thread to leave restores it.
    """
    thread, restorer = threading.get_ident(), ExitStack()
    with lock:
        if set(_threads_inside) <= {thread}:
            if SHARED_FILTERS:
                restorer.enter_context(warnings.catch_warnings())
            if multiprocessing.get_start_method(allow_none=True) is None:
                restorer.callback(_reopen_start_method)
        _threads_inside.append(thread)
        _restorers.append(restorer)
    try:
        with thread_limit():
            yield
    finally:
        with lock:
            _threads_inside.remove(thread)
            _restorers.pop().close()


def _reopen_start_method() -> None:
    """Any use of joblib fixes the method at its default, and `set_start_method` then raises."""
    default = multiprocessing.get_all_start_methods()[0]
    if multiprocessing.get_start_method(allow_none=True) == default:
        multiprocessing.set_start_method(None, force=True)


@contextmanager
def recorded_warnings(record: list[Warned]) -> Iterator[None]:
    """Put this thread's warnings in `record`, in a worker where other threads may do the same."""
    thread = threading.get_ident()
    with process_preserved(), ExitStack() as stack:
        if not SHARED_FILTERS:
            stack.enter_context(warnings.catch_warnings())
        with lock:
            _recorders[thread] = record
            warnings.simplefilter("always")
            warnings.showwarning = _record
        stack.callback(_recorders.pop, thread)
        yield


def _record(message: Any, category: Any, filename: str, lineno: int, *_: Any, **__: Any) -> None:
    # A thread that a learner started has no record of its own.
    records = dict(_recorders)
    record = records.get(threading.get_ident(), next(iter(records.values()), []))
    record.append((str(message), category, filename, lineno))
