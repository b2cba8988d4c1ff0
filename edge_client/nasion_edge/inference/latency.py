"""Keeping one process quick to answer while its other threads work."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

_SWITCH_S = 0.0005


@contextmanager
def tuned_for_latency() -> Iterator[None]:
    """An answer should wait for no other thread's turn, nor for a sweep of all modules' objects."""
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_S)
    gc.freeze()
    try:
        with threadpool_limits(1):  # idle BLAS threads spin, on the acquisition software's cores
            yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval_s)
