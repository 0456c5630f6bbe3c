"""Work in background threads."""

import subprocess
import sys

_LEFT_WHILE_PRODUCING = """
import threading
from shiftwatch.connectors.background import prefetched

def items():
    yield 1
    threading.Event().wait()

# As in a traceback, a cycle keeps it until the interpreter's last collection.
cycle = [prefetched(items())]
cycle.append(cycle)
print(next(cycle[0]))
del cycle
"""


def test_a_program_can_exit_while_an_item_is_being_prefetched():
    done = subprocess.run([sys.executable, "-c", _LEFT_WHILE_PRODUCING], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, "1\n")
