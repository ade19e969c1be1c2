"""Threads for many small matrices: one within NumPy's linear algebra, and several around it.

More within gain nothing, and on a busy machine their spinning costs a factor of five.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  # its library must be loaded to be found
from threadpoolctl import ThreadpoolController

from .placement import is_accelerated, numpy_only
from .workers import usable_cores

Result = TypeVar("Result")
_controller = functools.cache(ThreadpoolController)
# The limit holds for the whole process, so the first thread in sets it and the last out lifts it.
_lock, _limits, _holders = threading.Lock(), contextlib.ExitStack(), []


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        if not _holders:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.append(None)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _limits.close()


def thread_count() -> int:
    """A scan sets the second variable for its workers, unless the user has set either."""
    names = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"
    given = (os.environ.get(name, "").split(",")[0].strip() for name in names)
    return min([usable_cores(), *(int(x) for x in given if x.isdigit() and int(x))])


def in_threads(function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """`map`, for work that NumPy does without Python's lock."""
    if (count := min(len(items), thread_count())) < 2 or is_accelerated():
        return list(map(function, items))
    pool = ThreadPoolExecutor(count)  # one that was kept would not survive a fork
    try:
        with numpy_only():
            futures = [pool.submit(contextvars.copy_context().run, function, x) for x in items]
        return [x.result() for x in futures]
    finally:
        pool.shutdown(cancel_futures=True)
