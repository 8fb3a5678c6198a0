"""Use the machine's cores and memory: work in chunks on threads, and release freed memory.

Threads are enough to use several cores, because NumPy, Arrow, TensorFlow and the compiled kernels
all release the GIL while they work. The chunks are cut without regard to the number of threads,
which therefore changes no result. BLAS does cut its sums by that number, so it is held to one.
"""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import TypeVar

import pyarrow as pa
from threadpoolctl import LibController, OpenBLASController, ThreadpoolController

from streamdeen.arrays.cores import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

SPAN = 4096
"""The default number of rows in a chunk, small enough that its results stay in the CPU's cache."""
_MAX_THREADS = 8


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], *, when: bool = True
) -> list[Result]:
    """Apply `function` to each item on several threads, and return the results in the items' order.

    If some items fail, the error of the first is raised. `function` may itself call `in_threads`,
    and if so the longest item should come first, since only its thread gets help from the others.
    Waking a thread costs more than tiny work saves, so pass a test of the work's size as `when`.
    """
    if not when or len(items) < 2 or (threads := _thread_count()) < 2:
        return list(map(function, items))
    waiting = deque(range(1, len(items)))
    results: dict[int, Result] = {}
    errors: dict[int, Exception] = {}

    def apply(number: int) -> None:
        try:
            results[number] = function(items[number])
        except Exception as error:
            errors[number] = error

    def work() -> None:
        with suppress(IndexError):  # no item is left
            while not errors:
                apply(waiting.popleft())

    # The caller works too, and waits only for helpers that have begun. So a busy pool, as in a
    # nested call, cannot hold it up.
    helpers = [_pool(threads - 1).submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        apply(0)
        work()
    finally:
        waiting.clear()
        wait([each for each in helpers if not each.cancel()])
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(len(items))]


def spans(rows: int, size: int = SPAN) -> list[slice]:
    """Cut `range(rows)` into consecutive slices of at most `size` rows."""
    return [slice(first, min(first + size, rows)) for first in range(0, rows, size)]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread in a block or a decorated function, and then restore its setting.

    With more, the last digits of a product depend on their number, and they spin between calls.
    Blocks may be nested, and may overlap on several threads.
    """
    own = {each: each.num_threads for each in _blas_libraries(per_thread=True)}
    with _process_limit.held():
        _set_threads(dict.fromkeys(own, 1))
        try:
            yield
        finally:
            _set_threads(own)


def release_free_memory() -> None:
    """Make Arrow's and the C library's allocators return their unused memory to the system.

    They hold on to what arrays of medium size have freed, and a large array cannot reuse it.
    """
    pa.default_memory_pool().release_unused()
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # only glibc has it
        malloc_trim(0)


def _thread_count() -> int:
    """Return how many threads may work at once. Arrow's count brings in OMP_NUM_THREADS."""
    return min(usable_cores(), pa.cpu_count(), _MAX_THREADS)


@cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    """Return the lasting pool of this size. Its threads start on demand, and sleep when idle."""
    limits = dict.fromkeys(_blas_libraries(per_thread=True), 1)
    return ThreadPoolExecutor(helpers, "streamdeen", _set_threads, (limits,))


class _ProcessLimit:
    """The limit on the BLAS libraries that have one setting for the whole process.

    The first block to begin sets it, and the last to end gives the host program's setting back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []  # the thread of each block that has not ended
        self._original: dict[LibController, int] = {}

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                counts = {each: each.num_threads for each in _blas_libraries(per_thread=False)}
                self._original = {each: count for each, count in counts.items() if count != 1}
                _set_threads(dict.fromkeys(self._original, 1))
            self._holders.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._holders.remove(threading.get_ident())
                self._restore_if_unheld()

    def forget_other_threads(self) -> None:
        """Release what other threads held at a fork, since they do not exist in the child."""
        self._lock = threading.Lock()
        self._holders = [each for each in self._holders if each == threading.get_ident()]
        self._restore_if_unheld()

    def _restore_if_unheld(self) -> None:
        if not self._holders:
            _set_threads(self._original)
            self._original = {}


@cache
def _blas_libraries(*, per_thread: bool) -> list[LibController]:
    """Return the loaded BLAS libraries with a setting for each thread, or those with only one.

    The search takes milliseconds, so it is not repeated.
    """
    return [
        each
        for each in ThreadpoolController().select(user_api="blas").lib_controllers
        if per_thread
        == (each.internal_api == "mkl" or each.info().get("threading_layer") == "openmp")
    ]


def _set_threads(counts: dict[LibController, int]) -> None:
    for library, count in counts.items():
        # threadpoolctl ignores every thread but the first that set OpenBLAS, until told otherwise.
        OpenBLASController.clear_controlling_thread(force=True)
        library.set_num_threads(count)
        OpenBLASController.clear_controlling_thread()


_process_limit = _ProcessLimit()
os.register_at_fork(after_in_child=_process_limit.forget_other_threads)
os.register_at_fork(after_in_child=_pool.cache_clear)  # the child has none of a pool's threads
