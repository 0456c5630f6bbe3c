import os
import platform
import subprocess
import sys

import pytest

# A thread frees 100 MB, below a block that it keeps. Then the main thread takes 100 MB.
REUSE = """
import sys, threading
from shiftwatch.connectors import memory

if sys.argv[1] == "one":
    memory.use_one_heap()
import pyarrow as pa

def read():
    global kept
    kept = [bytes(b"x" * size) for size in [50_000] * 2000][::100]

thread = threading.Thread(target=read)
thread.start()
thread.join()
before = memory.used()
detected = [bytes(b"y" * size) for size in [50_000] * 2000]
print((memory.used() - before) // memory.MEGABYTE, pa.default_memory_pool().backend_name)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has a heap for each thread")
def test_a_thread_uses_the_memory_that_another_has_freed():
    unset = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "ARROW_"))}
    (grown, pool), (usual, _) = (
        subprocess.check_output([sys.executable, "-c", REUSE, heaps], env=unset, text=True).split()
        for heaps in ("one", "several")
    )
    assert int(grown) < 20 < 80 < int(usual)
    assert pool == "system"
