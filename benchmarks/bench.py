"""Speed and memory, each beside its baseline in the same run: `make bench`."""

import argparse
import os
import platform
import tempfile
from pathlib import Path

from benchmarks.speed import arrays, broker, interfaces, processes
from benchmarks.tables import table


def main() -> None:
    parts = {"interfaces": interfaces, "arrays": arrays, "processes": processes, "broker": broker}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the events")
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name, part in parts.items():
        if arguments.only in (None, name):
            with tempfile.TemporaryDirectory() as folder:
                rows = part.rows(10**6 if arguments.quick else 10**7, Path(folder))
                table(part.__doc__.rstrip("."), ["Work", "Shiftwatch", "Baseline", "Ratio"], rows)


if __name__ == "__main__":
    main()
