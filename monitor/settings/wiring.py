"""From settings to the values that connectors take."""

import codecs
import unicodedata

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.reading.layout import ALIASES
from shiftwatch.connectors.sinks.registry import open_sink
from shiftwatch.connectors.sinks.sink import Link, Sink
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.records import EVENTS
from shiftwatch.monitor.settings.options import InputSettings, KafkaSettings, MonitorSettings, pairs


def reading(settings: InputSettings) -> Reading:
    mapping = pairs(settings.map, "--map")
    for field, _ in mapping:
        if field not in ALIASES:
            raise InputError(f"--map: there is no field {field}; the fields are {', '.join(ALIASES)}")
    try:
        encoding = settings.encoding and codecs.lookup(settings.encoding).name
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding: there is no text encoding called {settings.encoding}") from None
    where = pairs(settings.where, "--where")
    return Reading(
        columns=tuple(name.strip() for name in settings.columns.split(",")) if settings.columns else (),
        mapping=mapping,
        where=tuple((name, unicodedata.normalize(form, value)) for name, value in where for form in ("NFC", "NFD")),
        kind=settings.model and EVENTS[settings.model],
        encoding=encoding,
        day_first=None if settings.date_order is None else settings.date_order == "day-first",
        ignore_home=settings.ignore_home,
        max_record_bytes=settings.max_record_bytes,
        max_nesting=settings.max_nesting,
        max_name_length=settings.max_name_length,
    )


def kafka_options(settings: KafkaSettings) -> dict[str, object]:
    given = dict(pairs([option.get_secret_value() for option in settings.kafka_option], "--kafka-option"))
    if settings.kafka_password:
        given["sasl_plain_password"] = settings.kafka_password.get_secret_value()
    if not given:
        return {}
    from shiftwatch.connectors.kafka.options import client_options

    return client_options(given)


def sink(url: str, settings: MonitorSettings, link: Link, identity: str) -> Sink:
    secret = settings.webhook_secret.get_secret_value() if settings.webhook_secret else None
    return open_sink(url, link, identity, kafka_options(settings), secret)
