"""Defines every setting. Each field is a flag, a SHIFTWATCH_ variable and a TOML key, in that order of precedence."""

import json
import re
import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, TypeVar
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, ValidationError

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.secrets import secrets_in
from shiftwatch.core.event_kind import KINDS, EventKind, ModelName
from shiftwatch.core.signals.registry import SIGNAL_NAMES
from shiftwatch.core.span import MAX_EVENTS, checked_span, checked_time_span

PREFIX = "SHIFTWATCH_"
DEFAULT_LISTEN = "127.0.0.1:8750"
_SEARCHES = ("dplr", "score", "window", "wbs-glr", "wbs-sst", "wbs-mean")
"""The methods that find several changes."""
if TYPE_CHECKING:
    SignalName = str
else:
    SignalName = Literal[tuple(SIGNAL_NAMES)]

Item = TypeVar("Item")
Chosen = TypeVar("Chosen", bound="Settings")


def _parse_list(value: object) -> object:
    """Parses a repeatable setting: one value, a JSON array in a variable, or a TOML table of NAME=VALUE pairs."""
    if isinstance(value, dict):
        return [f"{name}={item}" for name, item in value.items()]
    if isinstance(value, str):
        return json.loads(value) if value.startswith("[") else [value]
    return value


def _parse_comma_list(value: object) -> object:
    """Like `_parse_list`, but also splits at commas. The result is sorted and has no duplicates."""
    listed = _parse_list(value)
    if not isinstance(listed, list):
        return listed
    return sorted({part.strip() for item in listed for part in str(item).split(",")})


def _parse_points(value: object) -> object:
    parts = value.split(",") if isinstance(value, str) else value
    if not (isinstance(parts, list | tuple) and len(parts) == 3 and all(abs(float(part)) <= 1000 for part in parts)):
        raise ValueError("expected three numbers up to 1,000, such as 3,1,0")
    return parts


def _parse_count(value: object) -> object:
    """Lets a count be written as 10,000,000 or 1e7."""
    if isinstance(value, str):
        try:
            return float(value.replace(",", "")) if "e" in value.lower() else value.replace(",", "")
        except ValueError:
            return value
    return value


def _checked_zone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, OSError, ValueError):
        raise ValueError(f"there is no time zone {name}; expected a name such as Europe/Berlin") from None


Several = Annotated[list[Item], BeforeValidator(_parse_list)]
Count = Annotated[int, Field(ge=1, le=MAX_EVENTS), BeforeValidator(_parse_count)]


def fault_words(message: str) -> str:
    """One of pydantic's messages, as the end of a sentence."""
    message = message.removeprefix("Value error, ")
    return message[:1].lower() + message[1:]


def option(default: Any, metavar: str, text: str, **checks: Any) -> Any:
    """Declares a setting. `text` is its help, and an empty `metavar` makes it a flag without a value."""
    return Field(default, description=text, json_schema_extra={"metavar": metavar}, **checks)


class Settings(BaseModel):
    """The base of every command's settings."""

    model_config = ConfigDict(frozen=True, defer_build=True, allow_inf_nan=False, hide_input_in_errors=True)
    METHODS: ClassVar[tuple[str, ...]] = ()
    """The command's values for `method`."""


class InputSettings(Settings):
    """The settings of every command that reads events."""

    model: ModelName | None = option(
        None,
        "NAME",
        "tree, directed (the default for edges), bradley-terry (for matches) or plackett-luce (for races).",
    )
    preset: str | None = option(
        None, "NAME", "How a known export is read: a built-in name, a .toml path, or none. Default: by its fields."
    )
    columns: str | None = option(None, "A,B,C", "Column names of a file that has no header.")
    map: Several[str] = option(
        [], "FIELD=COLUMN", "Say where a field is, or with no column, do without it. Repeatable."
    )
    where: Several[str] = option([], "COLUMN=VALUE", "Keep matching rows. Also != < <= > >=. Repeatable.")
    results: str | None = option(None, "first=A,second=B,draw=C", "The words in a result column.")
    split: Several[str] = option(
        [], "FIELD=SEP", "A cell lists several: a line-up, a ranking, or for edges one event for each. Repeatable."
    )
    fold_names: bool = option(False, "", "Ignore case in names, and a leading @ or #.")
    alias: Several[str] = option([], "OLD=NEW", "Rename an account or a team. Repeatable.")
    sheet: str | None = option(None, "NAME", "The sheet of a workbook that has several with events.")
    encoding: str | None = option(None, "NAME", "The files' encoding, where it is neither marked nor UTF-8.")
    date_order: Literal["day-first", "month-first"] | None = option(
        None, "ORDER", "day-first or month-first, for dates such as 03/04/2024."
    )
    timezone: Annotated[str, AfterValidator(_checked_zone)] | None = option(
        None, "NAME", "The zone of times that have none, and of the daily rhythm, such as Europe/Berlin. Default: UTC."
    )
    ignore_home: bool = option(False, "", "Treat every match as played on neutral ground.")
    max_burst: Count | None = option(None, "N", "Drop accounts that send N edges in a row. Wan and others use 40.")
    as_json: bool = option(False, "", "Print JSON only.", alias="json")
    report: Path | None = option(None, "FILE.html", "Write a self-contained report.")
    csv: Path | None = option(None, "FILE.csv", "Write the segment estimates as CSV.")
    ratings: Path | None = option(None, "FILE.csv", "Write the whole table of today's ratings.")
    max_record_bytes: Count = option(16 * 2**20, "N", "The largest line, Kafka record or request body.")
    max_memory: Count | None = option(
        None, "MB", "Forget what is idle near this, and stop past it. Default: 80% of what there is."
    )
    max_nesting: Count = option(64, "N", "The deepest JSON.", le=200)
    max_name_length: Count = option(1024, "N", "The longest name, in characters.")
    max_teams: Count = option(200_000, "N", "The most competitors, teams and contexts in a stream.", le=2**30)
    max_nodes: Count = option(200_000_000, "N", "The most accounts in a stream.", le=2**30)

    def name_limit(self, kind: EventKind) -> int:
        """The most accounts or teams in a stream of this kind."""
        return int(getattr(self, f"max_{kind.parties}"))

    def model_for(self, kind_code: int) -> ModelName:
        """The model of a stream whose first event is of this kind."""
        return self.model or KINDS[kind_code].models[0]


class FitSettings(InputSettings):
    """The settings of `shiftwatch fit`."""

    METHODS: ClassVar[tuple[str, ...]] = ("mle", "snapshot", "tail")

    method: str | None = option(None, "NAME", "mle (the default), snapshot or tail.")
    max_out_degree: Count | None = option(None, "N", "Drop every edge of a source with more than N edges.")


class DetectSettings(FitSettings):
    """The settings of `shiftwatch detect`."""

    METHODS = (*_SEARCHES, "lr", "nonparametric")

    method: str | None = option(
        None, "NAME", "dplr (the default), score, window, lr, nonparametric, wbs-glr, wbs-sst or wbs-mean."
    )
    changes: int | None = option(None, "K", "Find exactly K changepoints.", ge=0, le=200)
    min_segment: Count | None = option(None, "N", "The fewest events in a segment.")
    window: Count | None = option(None, "N", "The window method's width in events. Default: 5% of the history.")
    level: float = option(0.05, "P", "The chance of finding a change where there is none.", ge=1e-9, le=0.5)
    cross_validate: bool = option(False, "", "Choose the penalty by odd/even cross-validation.")
    no_holm: bool = option(False, "", "Leave the p-values of score and window uncorrected.")


class KafkaSettings(Settings):
    """The settings for connecting to Kafka."""

    kafka_option: Several[SecretStr] = option([], "NAME=VALUE", "A kafka-python setting, such as for TLS. Repeatable.")
    kafka_password: SecretStr | None = option(None, "SECRET", "The SASL password. Prefer the variable to the flag.")


class MonitorSettings(KafkaSettings, InputSettings):
    """The settings of a running monitor, whatever its source."""

    METHODS = _SEARCHES

    false_alarm_every: Annotated[int | str, BeforeValidator(partial(checked_span, fewest=100))] | None = option(
        None,
        "N",
        "Allow a stream one false alarm per N events, or per span of event time such as 30d. "
        "Default: 10,000,000 edges; for matches and races, a year.",
    )
    signals: Annotated[list[SignalName], BeforeValidator(_parse_comma_list)] = option(
        sorted(SIGNAL_NAMES), "A,B", f"Watch only these: {', '.join(SIGNAL_NAMES)}. Default: all.", min_length=1
    )
    notify_rarer_than: Annotated[int | str, BeforeValidator(partial(checked_span, fewest=0))] | None = option(
        None,
        "N",
        "An alert is a warning, and reaches people, if it is rarer than N events or a span such as 1w. "
        "Default: about the new highs.",
    )
    mute: Several[str] = option([], "NAME", "Alerts about this account or team are info. Repeatable.")
    points: Annotated[tuple[float, float, float], BeforeValidator(_parse_points)] = option(
        (3, 1, 0), "W,D,L", "League points for a win, a draw and a loss. Default: 3,1,0."
    )
    watchlist: Several[str] = option(
        [], "NAME", "A real rise or fall of this account or team is a warning. Repeatable."
    )
    keep: Several[str] = option([], "COLUMN", "Keep this column with each buffered edge, for evidence. Repeatable.")
    link: Several[str] = option(
        [], "WHAT=TEMPLATE", "Link each event or name, as in event=https://example.org/{source}/{id}. Repeatable."
    )
    forget_after: Annotated[str, BeforeValidator(checked_time_span)] | None = option(
        None, "SPAN", "Drop accounts, teams and streams not seen for this long in event time, such as 30d."
    )
    min_effect: float = option(0.04, "W", "Ignore changes in the model below this Cohen's w, if not 0.", ge=0, le=2)
    method: str | None = option(
        None,
        "NAME",
        "The slower pass that reviews and searches: dplr (the default), score, window or wbs-glr, -sst, -mean.",
    )
    incident_gap: float = option(3600, "SECONDS", "Changes this close in event time share an incident.", ge=0, le=1e10)
    start_from: Path | None = option(None, "FILE", "An edge list whose degrees the network starts with.")
    sink: Several[SecretStr] = option(
        [],
        "URL",
        "kafka://HOST:PORT/TOPIC, a .jsonl path, http(s)://, alertmanager+http(s)://, slack+https:// or "
        "pagerduty://KEY. It may end in a route, such as #stream=de-*&kind=group. Repeatable.",
    )
    webhook_secret: SecretStr | None = option(None, "SECRET", "Signs webhooks. Prefer the variable to the flag.")
    dead_letter: str | None = option(None, "URL", "A .jsonl path or Kafka topic for rejected records.")
    state: Path | None = option(None, "DIR", "Checkpoints, outbox and history. The same command again resumes.")
    listen: str | None = option(
        None, "HOST:PORT", f"Serve the dashboard, metrics and API, or off. Live sources default to {DEFAULT_LISTEN}."
    )
    public_url: str | None = option(
        None, "URL", "Where people reach the dashboard, for links in alerts.", pattern=r"^https?://[^\s<>|]+$"
    )
    token: SecretStr | None = option(
        None, "SECRET", "The bearer token for /v1 and /metrics. Prefer the variable to the flag."
    )
    read_token: SecretStr | None = option(None, "SECRET", "A bearer token that can read, and cannot write.")
    allow_unauthenticated: bool = option(False, "", "Listen off loopback without a token.")
    drain_timeout: float = option(30, "SECONDS", "At the end, how long to wait for a sink that takes nothing.", ge=0)
    max_streams: Count = option(1_000_000, "N", "The most streams per worker, or per partition of a keyed topic.")
    max_outbox: Count = option(1_000_000, "N", "The most records waiting for a sink. Past it, reading pauses.")
    max_outbox_bytes: Count = option(250_000_000, "N", "The most bytes waiting for a sink. Past it, reading pauses.")
    max_dead_letters: Count = option(
        1000, "MB", "The dead-letter file rotates at half of this, and one earlier file is kept."
    )
    max_history: Count = option(100_000, "N", "The most delivered alerts kept, and as many segment records.")
    max_history_bytes: Count = option(1_000_000_000, "N", "The most bytes of delivered records kept.")
    max_metric_streams: int = option(100, "N", "The most streams with series of their own.", ge=0)


class SourceSettings(KafkaSettings, InputSettings):
    """The settings of the commands that can read a Kafka topic."""

    schema_registry: SecretStr | None = option(
        None, "URL", "For Kafka values in a registry's framing: Avro, JSON or Protobuf."
    )


class InspectSettings(SourceSettings):
    """The settings of `shiftwatch inspect`."""

    print_preset: bool = option(False, "", "Print a preset with the fields, filters, splits and results in use.")


class WatchSettings(MonitorSettings, SourceSettings):
    """The settings of `shiftwatch watch`."""

    forecasts: Path | None = option(
        None, "FILE.csv", "Write the chances of each match or race, as they were before it."
    )
    follow: bool = option(False, "", "Keep reading the last file as it grows.")
    # As part of the pattern, the limit on length would take about 0.1 s to compile at every start.
    group: str | None = option(
        None, "NAME", "The consumer group. Default: shiftwatch-TOPIC.", pattern=r"^[\w.-]+$", max_length=200
    )
    state_topic: str | None = option(None, "TOPIC", "The compacted topic. Default: GROUP-state.", pattern=r"^[\w.-]+$")
    topic_shape: Literal["keyed", "merged"] | None = option(
        None, "SHAPE", "keyed (by stream) or merged (one sequence). Default: judged from the first records."
    )
    settle_time: float = option(
        360,
        "SECONDS",
        "After a topic's partitions change, how long producers must agree before workers share it.",
        ge=0,
    )


class ServeSettings(MonitorSettings):
    """The settings of `shiftwatch serve`."""

    max_requests: Count = option(64, "N", "The most requests waiting to become durable. Past it, the answer is 429.")


class SilenceSettings(Settings):
    """The settings of `shiftwatch silence`."""

    url: str = option(f"http://{DEFAULT_LISTEN}", "URL", f"The running monitor. Default: http://{DEFAULT_LISTEN}.")
    token: SecretStr | None = option(None, "SECRET", "Its bearer token. Prefer the variable to the flag.")
    stream: str | None = option(None, "NAME", "Only this stream. It may hold a *.")
    kind: str | None = option(None, "KIND", "Only alerts of this kind.")
    name: str | None = option(None, "NAME", "Only alerts about this account or team.")
    starts_at: str | None = option(None, "TIME", "A time, now, or a span from now. Default: all that is earlier too.")
    ends_at: str | None = option(None, "TIME", "A time, now, or a span from now such as 2h.")
    comment: str | None = option(None, "TEXT", "Why nobody should be told.")
    as_json: bool = option(False, "", "Print JSON only.", alias="json")


class SimulateSettings(KafkaSettings):
    """The settings of `shiftwatch simulate`."""

    events: Count | None = option(
        None, "N", "How many. Default: 100,000 edges, 4,000 matches or 1,000 races.", le=2 * 10**9
    )
    teams: int = option(20, "N", "The number of teams or competitors.", ge=2, le=10**6)
    set: Several[str] = option([], "NAME=VALUE", "A parameter to start with, such as delta=0.5. Repeatable.")
    change: Several[str] = option(
        [], "INDEX:CHANGE", "Such as 60000:delta=1 or 2000:reverse, or none. Repeatable. Default: one change at 60%."
    )
    seed: int = option(0, "N", "The same seed gives the same events.", ge=0)
    stream: str | None = option(None, "NAME", "The events' stream, and their key in Kafka.")
    output: str = option("-", "URL", "A .jsonl or .csv path, kafka://HOST:PORT/TOPIC, or - for stdout.")
    rate: float | None = option(None, "N", "Pace the events at N a second, stamped with the clock.", gt=0)
    per_record: Count = option(1, "N", "Events per Kafka record.", le=5000)


def names(kind: type[Settings]) -> list[str]:
    """Returns the settings' names as users write them, with underscores."""
    return [field.alias or name for name, field in kind.model_fields.items()]


def load(kind: type[Chosen], flags: Mapping[str, object], variables: Mapping[str, str], config: Path | None) -> Chosen:
    """Merges the TOML file, the variables and the flags, and validates the result. An error names the value's origin.

    One file may serve every command, so the file and the variables may hold other commands' settings and methods.
    """
    layers = [(f"{config}: {{}}", _read_config(config))] if config else []
    layers.append((PREFIX + "{}", {name: variables.get(PREFIX + name.upper()) or None for name in names(kind)}))
    others_methods = [name for name in (*FitSettings.METHODS, *DetectSettings.METHODS) if name not in kind.METHODS]
    for _, layer in layers:
        if layer.get("method") in others_methods:
            del layer["method"]
    layers.append(("--{}", dict(flags)))
    values, origins = {}, {}
    for origin, layer in layers:
        for name in names(kind):
            if layer.get(name) is not None:
                values[name] = layer[name]
                origins[name] = origin.format(name.upper() if origin.startswith(PREFIX) else name.replace("_", "-"))
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        faults = (f"{origins[str(fault['loc'][0])]}: {fault_words(fault['msg'])}" for fault in error.errors())
        raise InputError("; ".join(faults)) from None


def _read_config(config: Path) -> dict[str, object]:
    from difflib import get_close_matches

    try:
        data = config.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        values = {name.replace("-", "_"): value for name, value in tomllib.loads(text).items()}
    except (OSError, ValueError) as error:
        raise InputError(f"{config}: {getattr(error, 'strerror', None) or error}") from None
    kinds = WatchSettings, ServeSettings, DetectSettings, SimulateSettings, InspectSettings, SilenceSettings
    known = {name for kind in kinds for name in names(kind)}
    for name in values.keys() - known:
        hint = "".join(f"; did you mean {near}?" for near in get_close_matches(name, known, 1))
        raise InputError(f"{config}: there is no setting {name}{hint}")
    return values


def secrets_of(settings: Settings) -> list[str]:
    """The texts in the settings that must never be printed."""
    found = []
    for name, value in settings:
        for item in value if isinstance(value, list) else [value]:
            text = item.get_secret_value() if isinstance(item, SecretStr) else ""
            if name == "kafka_option":
                option, _, text = text.partition("=")
                found += [text] if re.search("password|secret|jaas", option) else secrets_in(text)
            elif name in ("sink", "schema_registry"):
                found += secrets_in(text)
            else:
                found += [text, text.removeprefix("whsec_")]
    return found


def pairs(texts: list[str], flag: str) -> tuple[tuple[str, str], ...]:
    """Splits each NAME=VALUE. `flag` names the option in the error message."""
    if not all("=" in text[1:] for text in texts):
        raise InputError(f"{flag} expects NAME=VALUE")
    return tuple((name.strip(), value.strip()) for name, _, value in (text.partition("=") for text in texts))
