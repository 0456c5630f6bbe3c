"""Describes the sinks of a record store up to format 4, which held only a hash and a cursor for each."""

import hashlib
import json
import sqlite3
from typing import Any

_DEFAULT_DEAD_LETTERS = hashlib.sha256(b"rejects dead letters").hexdigest()
_BARE_CURSORS_SQL = """
SELECT sink, number,
    CASE WHEN type = 'reject' THEN 'rejects' WHEN opens THEN 'incidents' WHEN id NOT NULL THEN 'records' END
FROM cursors LEFT JOIN records USING (number) WHERE sink NOT IN (SELECT sink FROM sinks) ORDER BY cursors.rowid
"""
"""A stored cursor rests on the last record that was sent, which shows what the sink gets. Rows are in order of use."""
_OPEN_NOTICES_SQL = """
SELECT incident, stream, published, rarity, passing,
    json_remove(line, '$.evidence', '$.before', '$.after', '$.drivers', '$.top_accounts', '$.members')
FROM notices JOIN records USING (id)
WHERE number <= ?1
    AND incident NOT IN (SELECT json_extract(line, '$.incident') FROM records WHERE opens = 2 AND number <= ?1)
ORDER BY number
"""


def describe_bare_cursors(database: sqlite3.Connection) -> None:
    """Adds a row to `sinks` for each cursor that has none."""
    for place, (key, cursor, channel) in enumerate(database.execute(_BARE_CURSORS_SQL).fetchall()):
        if key == _DEFAULT_DEAD_LETTERS:
            channel = "rejects"
        traits: dict[str, Any] = {"kind": None, "channel": channel, "words": [], "place": place}
        incidents = _open_incidents(database, cursor) if channel in ("incidents", None) else {}
        database.execute("INSERT INTO sinks VALUES (?, ?, ?, NULL)", (key, json.dumps(traits), json.dumps(incidents)))


def _open_incidents(database: sqlite3.Connection, cursor: int) -> dict[str, Any]:
    """Every incident that was open at the cursor, since the sink may have been told of any of them."""
    incidents: dict[str, Any] = {}
    for name, stream, published, rarity, passing, line in database.execute(_OPEN_NOTICES_SQL, (cursor,)):
        incident = incidents.setdefault(name, {"stream": stream, "passing": False, "alerts": []})
        incident |= {"sent": published, "rarity": rarity, "passing": incident["passing"] or bool(passing)}
        incident["alerts"].append(json.loads(line))
    return incidents
