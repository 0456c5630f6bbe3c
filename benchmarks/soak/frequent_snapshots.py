"""The command line, with a snapshot due every twenty seconds. Run it as a script."""

import sys
import time
from unittest.mock import patch

from shiftwatch.monitor.commands.cli import main

BEGINS = "A snapshot begins."
_SECONDS = 20

if __name__ == "__main__":
    # Importing the shard imports pyarrow, before `main` would choose its allocator.
    from shiftwatch.monitor.engine.shard import Shard

    snapshot, last = Shard.snapshot, [time.monotonic()]

    def announced(shard: Shard) -> object:
        last[0] = time.monotonic()
        print(BEGINS, file=sys.stderr, flush=True)
        return snapshot(shard)

    # `patch` fails if the shard no longer has these names.
    with patch.multiple(
        Shard, snapshot=announced, snapshot_due=property(lambda _: time.monotonic() - last[0] > _SECONDS)
    ):
        main()
