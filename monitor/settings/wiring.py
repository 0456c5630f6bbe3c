"""Converts settings to the values and objects that connectors take."""

import codecs
import tomllib
import unicodedata
from collections.abc import Callable, Collection
from threading import Event
from typing import TYPE_CHECKING

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.memory import MEGABYTE
from shiftwatch.connectors.reading.layout import FIELDS, LINEUPS, LISTS, RANKING, SIDES
from shiftwatch.connectors.reading.presets import choice
from shiftwatch.connectors.reading.presets.definition import OUTCOMES, links_in
from shiftwatch.connectors.reading.values.filters import condition
from shiftwatch.connectors.reading.values.names import given_name
from shiftwatch.connectors.secrets import split_address
from shiftwatch.connectors.sinks.registry import open_sink
from shiftwatch.connectors.sinks.sink import Link, Sink
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.links import Links, LinksOf, Template
from shiftwatch.core.event_kind import kind_of
from shiftwatch.monitor.settings.options import (
    FitSettings,
    InputSettings,
    KafkaSettings,
    MonitorSettings,
    SourceSettings,
    pairs,
)

if TYPE_CHECKING:
    from shiftwatch.connectors.kafka.schema_registry import SchemaRegistry


def reading(settings: InputSettings) -> Reading:
    """Checks the settings that say how input is read, and returns them as a `Reading`."""
    mapping = pairs(settings.map, "--map")
    for field, column in mapping:
        if not column and any(field in sides for sides in SIDES) and field != "winner":
            raise InputError(f"--map {field}=: an event cannot do without its {field}")
        if field not in FIELDS:
            raise InputError(f"--map: there is no field {field}; the fields are {', '.join(FIELDS)}")
    try:
        encoding = settings.encoding and codecs.lookup(settings.encoding).name
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding: there is no text encoding called {settings.encoding}") from None
    day_first = None if settings.date_order is None else settings.date_order == "day-first"
    return Reading(
        columns=tuple(name.strip() for name in settings.columns.split(",")) if settings.columns else (),
        mapping=mapping,
        where=tuple(condition(text, day_first) for text in settings.where),
        keep=tuple(dict.fromkeys(settings.keep)) if isinstance(settings, MonitorSettings) else (),
        results=_results(settings.results or ""),
        results_given=bool(settings.results),
        preset=choice.named(settings.preset) if settings.preset else None,
        split=tuple(map(_split, settings.split)),
        aliases=_aliases(settings.alias),
        fold_names=settings.fold_names,
        sheet=settings.sheet,
        max_memory=settings.max_memory and settings.max_memory * MEGABYTE,
        kind=settings.model and kind_of(settings.model),
        encoding=encoding,
        day_first=day_first,
        timezone=settings.timezone,
        needs_order=type(settings) is not FitSettings,
        ignore_home=settings.ignore_home,
        max_record_bytes=settings.max_record_bytes,
        max_nesting=settings.max_nesting,
        max_name_length=settings.max_name_length,
    )


def name_in_events(settings: InputSettings, name: str) -> str:
    """A name that the user gives in an option or a request, after the same folding and aliases as the events' names."""
    return given_name(name, Reading(aliases=_aliases(settings.alias), fold_names=settings.fold_names))


def links(settings: InputSettings, recognised: Callable[[], Collection[str]] = tuple) -> LinksOf:
    """A stream's templates are those of --link, then those of its preset, and then any built-in ones with a pattern.

    `recognised` gives the names of the presets that have read any of the input.
    """
    given = _given_links(settings) if isinstance(settings, MonitorSettings) else {"event": [], "name": []}
    named = links_in(tomllib.loads(choice.named(settings.preset)[1] if settings.preset else ""))
    documents = {name: tomllib.loads(text) for name, text in choice.built_in().items() if "[links]" in text}
    built_in = {name: links_in(document) for name, document in documents.items()}
    maps_stream = "stream" in dict(pairs(settings.map, "--map"))

    def of_stream(stream: str) -> Links:
        presets = [name for name in recognised() if name in built_in and not settings.preset]
        own = [
            named,
            *(built_in[name] for name in sorted(presets) if maps_stream or stream in documents[name]["streams"]),
        ]
        events = [*given["event"], *(template for each in own for template in each.events)]
        names = [*given["name"], *(template for each in own for template in each.names)]
        events += (template for each in built_in.values() for template in each.events if template.pattern)
        names += (template for each in built_in.values() for template in each.names if template.pattern)
        return Links(events, names)

    return of_stream


def _given_links(settings: MonitorSettings) -> dict[str, list[Template]]:
    known = {"event": ("source", "target", "id", "stream", *settings.keep), "name": ("name",)}
    given: dict[str, list[Template]] = {"event": [], "name": []}
    for what, url in pairs(settings.link, "--link"):
        if what not in given:
            raise InputError("--link expects event=TEMPLATE or name=TEMPLATE")
        try:
            given[what].append(Template(url))
        except ValueError as error:
            raise InputError(f"--link {what}: {error}") from None
        for name in given[what][-1].placeholders:
            if name not in known[what]:
                remedy = f"; for a column, give {shell_option('--keep', name)}" if what == "event" else ""
                raise InputError(f"--link {what}: {{{name}}} is none of {', '.join(known[what])}{remedy}")
    return given


def _results(text: str) -> tuple[tuple[str, int], ...]:
    """Parses --results into pairs of a lower-case word and its outcome."""
    given = pairs(text.split(",") if text else [], "--results")
    if any(side not in OUTCOMES for side, _ in given) or len({word.lower() for _, word in given}) < len(given):
        raise InputError("--results expects first=A,second=B,draw=C, each with a word of its own")
    return tuple((word.lower(), OUTCOMES[side]) for side, word in given)


def _split(text: str) -> tuple[str, str]:
    field, _, separator = text.partition("=")
    if field not in (fields := (*LISTS, *LINEUPS, *RANKING)) or not separator:
        raise InputError(f"--split expects FIELD=SEP, such as target=, and the field is one of {', '.join(fields)}")
    return field, separator


def _aliases(texts: list[str]) -> tuple[tuple[str, str], ...]:
    aliases = pairs([unicodedata.normalize("NFC", text) for text in texts], "--alias")
    if not all(old and new for old, new in aliases):
        raise InputError("--alias expects OLD=NEW")
    return aliases


def kafka_options(settings: KafkaSettings) -> dict[str, object]:
    """Returns the Kafka client's options. Kafka's modules are imported only if an option is given."""
    given = dict(pairs([option.get_secret_value() for option in settings.kafka_option], "--kafka-option"))
    if settings.kafka_password:
        given["sasl_plain_password"] = settings.kafka_password.get_secret_value()
    if not given:
        return {}
    from shiftwatch.connectors.kafka.options import client_options

    return client_options(given)


def registry(settings: SourceSettings, stop: Event | None) -> "SchemaRegistry | None":
    """Returns the client for --schema-registry, if that is set."""
    if not settings.schema_registry:
        return None
    if not (url := settings.schema_registry.get_secret_value()).startswith(("http://", "https://")):
        raise InputError("--schema-registry expects http(s)://HOST:PORT, with any credentials before the host")
    try:
        split_address(url)
    except ValueError as error:
        raise InputError(f"the address in --schema-registry is not valid: {error}") from None
    from shiftwatch.connectors.kafka.schema_registry import SchemaRegistry

    return SchemaRegistry(url, stop)


def sink(url: str, settings: MonitorSettings, link: Link, identity: str, links_of: LinksOf) -> Sink:
    """Opens the sink at `url`. `link` gives an alert's URL, and `identity` identifies this monitor."""
    secret = None if settings.webhook_secret is None else settings.webhook_secret.get_secret_value()
    return open_sink(url, link, identity, kafka_options(settings), secret, links_of)
