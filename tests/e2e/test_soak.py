import subprocess
import sys

from benchmarks.soak import frequent_snapshots


def test_the_soak_can_still_force_snapshots():
    printed = subprocess.check_output([sys.executable, "-P", frequent_snapshots.__file__, "--version"], text=True)
    assert printed.startswith("shiftwatch ")
