"""A simulated year, a million streams, and thirty million accounts: `make soak`."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.soak import hostile, idle, large, many, pools, year


def main() -> None:
    parts = {
        "year": year.run,
        "many": many.run,
        "folder": large.in_a_folder,
        "kafka": large.on_kafka,
        "pools": pools.run,
        "hostile": hostile.run,
    }
    parts["idle"] = idle.finished_streams
    parts["endless"] = idle.endless_feed
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the size")
    parser.add_argument("--only", choices=parts, action="append")
    arguments, faults = parser.parse_args(), []
    for name in arguments.only or parts:
        with tempfile.TemporaryDirectory() as folder:
            faults += parts[name](1 / 20 if arguments.quick else 1, Path(folder))
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
