"""Encodes a segment's record."""

from shiftwatch.connectors.wire.record_size import MAX_TABLE_ROWS, within_limit
from shiftwatch.connectors.wire.records import Line, encode, encode_members, merged
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.episodes.outputs import Segment
from shiftwatch.core.event_kind import ModelName
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.stream.moment import Moment
from shiftwatch.monitor.records.estimates import assessment, encoded_estimates, encoded_table, rounded


def segment_line(stream: str, model: ModelName, start: Moment, end: Moment, now: int, found: str) -> Line:
    """Returns a segment's record, given the encoded fields `found` from `findings`.

    The bounds are formatted by hand for speed, since there may be a million small streams to close.
    """
    first, last = (f'"{text}"' if (text := format_time(moment.time)) else "null" for moment in (start, end))
    where = f'"start": {start.index}, "end": {end.index}, "start_time": {first}, "end_time": {last}'
    head = f'{{"stream": {encode(stream)}, "model": "{model}", {where}}}'
    return within_limit(Line.identified("segment", stream, now, merged(head, found)))


def findings(segment: Segment, names: NameTable) -> str:
    """Returns, as JSON, the fields of a segment's record other than its stream, model and bounds."""
    body = {
        "closed": encode(segment.closed),
        "estimates": encoded_estimates(segment.fit, names, MAX_TABLE_ROWS),
        "dispersion": encode({name: rounded(value) for name, value in segment.dispersions.items()}),
        "evidence_ratio": encode(rounded(segment.evidence_ratio)),
    }
    body |= {name: encode(value) for name, value in assessment(segment.fit).items()}
    for field, table in (("ratings", segment.ratings), ("team_ratings", segment.team_ratings)):
        if table and len(table.teams):
            body[field] = encoded_table(table, names, MAX_TABLE_ROWS)
    if segment.recent:
        body["recent"] = encoded_estimates(segment.recent, names, MAX_TABLE_ROWS)
    return encode_members(body)
