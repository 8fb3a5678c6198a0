import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from streamdeen.arrays import resources
from streamdeen.arrays.resources import in_threads, one_blas_thread

PATIENCE = 60

FORK = """
import os, signal, threading
from threadpoolctl import threadpool_info, threadpool_limits
from streamdeen.arrays import resources

def meet():
    barrier = threading.Barrier(2, timeout=60)
    return sorted(resources.in_threads(lambda _: barrier.wait(), range(2)))

def hold():
    with resources.one_blas_thread():
        inside.set()
        threading.Event().wait()

resources._thread_count, inside = lambda: 2, threading.Event()
threadpool_limits(3)
meet()
threading.Thread(target=hold, daemon=True).start()
inside.wait()
if not os.fork():
    signal.alarm(90)
    print(meet(), {each["num_threads"] for each in threadpool_info()}, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(resources, "_thread_count", lambda: 3)


def blas_threads():
    """The least setting, since another test may load a BLAS that the library never calls."""
    found = [each for each in threadpool_info() if each["user_api"] == "blas"]
    return min(each["num_threads"] for each in found)


def workers(items, **options):
    return set(in_threads(lambda _: threading.current_thread(), range(items), **options))


def test_the_same_threads_work_together_in_every_call(three_threads):
    barrier = threading.Barrier(3, timeout=PATIENCE)

    def meet(_):
        barrier.wait()
        return threading.current_thread()

    first = set(in_threads(meet, range(3)))
    assert len(first) == 3
    assert set(in_threads(meet, range(6))) == first


def test_nested_calls_finish_and_keep_their_order(three_threads):
    def row(i):
        return in_threads(lambda j: in_threads(lambda k: (i, j, k), range(4)), range(5))

    expected = [[[(i, j, k) for k in range(4)] for j in range(5)] for i in range(20)]
    assert in_threads(row, range(20)) == expected


def test_the_first_items_error_is_raised_even_if_a_later_one_fails_sooner(three_threads):
    failed = threading.Event()

    def fail(item):
        if item == 0:
            failed.wait(PATIENCE)
        failed.set()
        raise ValueError(item)

    with pytest.raises(ValueError, match=r"^0$"):
        in_threads(fail, range(9))
    assert in_threads(abs, [-1, -2]) == [1, 2]


def test_tiny_work_stays_on_the_calling_thread(three_threads, monkeypatch):
    monkeypatch.setattr(resources, "_pool", None)
    assert workers(50, when=False) == workers(1) == {threading.current_thread()}


def test_one_usable_core_means_one_thread(monkeypatch):
    monkeypatch.setattr(resources, "usable_cores", lambda: 1)
    monkeypatch.setattr(resources, "_pool", None)
    assert workers(50) == {threading.current_thread()}


def test_a_forked_child_gets_its_own_threads_and_the_hosts_blas_setting():
    done = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True)
    assert done.stdout == "[0, 1] {3}\n", done.stderr


def test_a_product_has_the_same_bytes_whatever_the_host_has_set():
    values, products = np.random.default_rng(0).normal(size=100_000), set()
    for threads in (1, 2, 3):
        with threadpool_limits(threads), one_blas_thread():
            products.add(values @ values[::-1].copy())
    assert len(products) == 1


def test_the_hosts_setting_returns_after_nested_blocks_and_errors():
    @one_blas_thread()
    def fail():
        with one_blas_thread():
            assert blas_threads() == 1
        raise ValueError(blas_threads())

    with threadpool_limits(3):
        with pytest.raises(ValueError, match=r"^1$"):
            fail()
        assert blas_threads() == 3


def test_the_limit_lasts_until_the_last_of_several_threads_has_finished():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(3), ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        a.submit(first.__enter__).result()
        assert blas_threads() == 1
        b.submit(second.__enter__).result()
        a.submit(first.__exit__, None, None, None).result()
        assert blas_threads() == 1
        b.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == 3
