"""State that a release wrote from a file goes on with the same command."""

import threading
from pathlib import Path

import pytest

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sources.bookmark import NO_CHECKSUMS, checksums
from shiftwatch.connectors.sources.files import Files
from shiftwatch.connectors.wire.batch import joined
from shiftwatch.connectors.wire.events import Reading
from tests.support.monitor import batch_of, finals

TENNIS = "tourney_date,winner_name,loser_name,score,round | 20240101,p,q,6-0,F | 20240101,p,r,W/O,SF"
LEAGUE = "Date,Team 1,FT,Team 2 | 2024-01-01,p,1-0,q"
DAY = "2024-01-01"


def released(unplayed=0, **columns):
    """The position that a release stored after it had read these events."""
    objects = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    events = batch_of(objects, Reading(asks=False)).events
    mark = {"paths": [str(Path("input").resolve())], "events": len(events), "rejects": 0}
    mark |= {"head": checksums(events[:1], NO_CHECKSUMS), "checksums": checksums(events, NO_CHECKSUMS)}
    return {"files": [mark | {"skipped": {"unplayed": unplayed}}]}


def resumed(content, position, encoding="utf-8", follow=False):
    """The first sides of the new events, and the new position."""
    Path("input").write_bytes((content + " | ").replace(" | ", "\n").encode(encoding))
    source = Files([Path("input")], Reading(), follow=follow)
    stop = threading.Event()
    batches = []
    for batch in source.batches(position, stop):
        batches.append(batch)
        position = batch.position or position
        if source.read_until:
            stop.set()
    assert not joined(batches).rejects
    return finals(joined(batches))["first"].to_pylist(), position


@pytest.mark.parametrize("follow", [False, True])
@pytest.mark.parametrize(
    ("content", "row", "encoding", "old"),
    [
        ("source,target | p,q", "{},q", "utf-8", {"source": "p", "target": "q"}),
        ("source,target | é,q", "{},q", "cp1252", {"source": "é", "target": "q"}),
        ("source,target | p,q", "{},q", "utf-16-le", {"source": "p", "target": "q"}),
        ("source,target,count | p,q,5", "{},q,7", "utf-8", {"source": "p", "target": "q"}),
        ("source,target | p,[deleted]", "{},q", "utf-8", {"source": "p", "target": ["[deleted]"]}),
        ("winner,loser,status | p,q,3", "{},q,3", "utf-8", {"winner": "p", "loser": "q"}),
        (TENNIS, "20240108,{},q,6-0,F", "utf-8", {"winner": "pp", "loser": "qr", "date": [DAY] * 2}),
        (LEAGUE, "2024-01-08,{},1-0,q", "utf-8", {"winner": "p", "loser": "q", "date": [DAY], "unplayed": 2}),
    ],
    ids=["plain", "cp1252", "utf-16", "count", "placeholder", "status", "tennis", "fixtures since played"],
)
def test_only_the_new_rows_are_read(content, row, encoding, old, follow, monkeypatch):
    monkeypatch.setattr("shiftwatch.connectors.sources.files._FOLLOW_POLL_SECONDS", 0)
    position = released(**old)
    for name in ("zoë", "chloé"):
        content += " | " + row.format(name)
        found, position = resumed(content, position, encoding, follow)
        assert found == [name]


def test_an_id_that_the_release_ignored_stays_ignored():
    Path("input").write_text("id,left,right,winner\n" + "1,p,q,left\n1,p,q,right\n" * 3)
    position = released(left="p", right="q", winner=["left"])
    events = joined(Files([Path("input")], Reading()).batches(position, threading.Event())).events
    assert events["id"].null_count == len(events) == 5


def test_a_file_that_has_lost_rows_is_still_refused():
    with pytest.raises(InputError, match="no longer begins"):
        resumed("source,target | p,q", released(source="pr", target="qq"))
