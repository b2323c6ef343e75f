"""Keep linear algebra on one thread where more would only slow it and change its last digits."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """A context, or a decorator, for work on thin matrices. It leaves tree learners' threads alone."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
