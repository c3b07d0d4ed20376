"""Keep every contender to one core. Where a process cannot be pinned, thread limits must do."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}

_ALL = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()


def use_one_core() -> None:
    if _ALL:
        os.sched_setaffinity(0, {max(_ALL)})


@contextmanager
def all_cores() -> Iterator[None]:
    if _ALL:
        os.sched_setaffinity(0, _ALL)
    try:
        yield
    finally:
        use_one_core()
