"""Memory that a fit no longer needs goes back to the system."""

import platform

import numpy as np
import psutil
import pytest

from nlmacro.runtime.memory import return_freed_memory


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="others return it by themselves")
def test_chunks_that_are_freed_between_living_ones_stop_counting():
    chunks = [np.ones(100_000, np.uint8) for _ in range(1000)]
    del chunks[::2]
    held = psutil.Process().memory_info().rss
    return_freed_memory()
    # 50 MB were freed, but only whole pages can go back.
    assert held - psutil.Process().memory_info().rss > 25e6
