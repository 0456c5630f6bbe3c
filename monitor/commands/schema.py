"""The command schema: prints the JSON Schema of events, records or dead letters."""

import json
from typing import Any

from pydantic import TypeAdapter

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.wire import events, records


def run(which: str) -> None:
    kinds: dict[str, Any] = {"events": events.Event, "records": records.Record, "dead-letters": records.DeadLetter}
    if which not in kinds:
        raise InputError(f"there are schemas for {', '.join(kinds)}")
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print(json.dumps(dialect | TypeAdapter(kinds[which]).json_schema(), indent=2))
