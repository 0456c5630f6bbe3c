"""Converts values in a schema registry's framing to JSON.

The framing is a zero byte, a four-byte schema id, and then Avro, JSON or Protobuf. A byte of 1 and a GUID may take the
place of the first two, and that prefix may be in a record header instead.
"""

import base64
import io
import json
import logging
import re
from collections.abc import Callable, Iterable
from importlib import import_module
from threading import Event
from typing import Any
from urllib.parse import quote, urlsplit
from uuid import UUID

import httpx

from shiftwatch.connectors.backoff import delays
from shiftwatch.connectors.errors import InputError, RunError

try:
    import fastavro
    from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
except ImportError:
    raise InputError("--schema-registry needs more libraries: pip install 'shiftwatch[registry]'") from None

log = logging.getLogger(__name__)

Decoder = Callable[[bytes], bytes]
"""A function from a value's payload to JSON."""
_WELL_KNOWN = re.compile(r"google/protobuf/([a-z_]+)\.proto")
_PREFIX_BYTES = {0: 5, 1: 17}
"""By a value's first byte: the length of that byte and the schema's id or GUID."""
_SCHEMA_HEADER = "__value_schema_id"
_NOT_FOUND = (40401, 40402, 40403)
"""The registry's error codes for an unknown subject, version and schema."""
_TIMEOUT_SECONDS = 10
"""The wait for the registry's reply."""
_MAX_CACHED_SCHEMAS = 10_000
"""The cache of decoders is emptied at this size, which bounds its memory."""


class RegistryUnavailable(RunError):
    """The registry gave no usable answer before the wait for it was stopped."""


class _MissingReference(Exception):
    """A schema refers to one that the registry does not have."""


class SchemaRegistry:
    """A schema registry's client, which fetches schemas and caches a decoder for each."""

    def __init__(self, url: str, stop: Event | None) -> None:
        """While the registry is down, requests are retried until `stop` is set.

        Without `stop`, they are not retried.
        """
        self.url, self.stop = url.rstrip("/"), stop
        self.name = f"the schema registry at {urlsplit(url).netloc.rpartition('@')[2]}"
        self.trouble: str | None = None
        self._decoders: dict[str, Decoder | str] = {}
        """By a schema's path: its decoder, or why there is none."""

    def as_json(self, value: bytes | None, headers: Iterable[tuple[str, bytes | None]] = ()) -> bytes | None:
        """Returns a framed value as JSON, and any other value unchanged. Raises ValueError if the value is at fault."""
        if value is None:
            return None
        framed = (dict(headers or ()).get(_SCHEMA_HEADER) or b"") + value
        if not framed or len(framed) < (size := _PREFIX_BYTES.get(framed[0], len(framed) + 1)):
            return value
        schema = UUID(bytes=framed[1:size]) if framed[0] else int.from_bytes(framed[1:size])
        if (path := f"/schemas/{'guids' if framed[0] else 'ids'}/{schema}") not in self._decoders:
            self._decoders = self._decoders if len(self._decoders) < _MAX_CACHED_SCHEMAS else {}
            self._decoders[path] = self._decoder(path, str(schema))
        if isinstance(decoder := self._decoders[path], str):
            raise ValueError(decoder)
        try:
            return decoder(framed[size:])
        except Exception as error:
            # Each library has errors of its own, and damaged bytes bring out the built-in ones too.
            raise ValueError(f"it does not fit its schema, {schema} ({type(error).__name__})") from None

    def _decoder(self, path: str, schema: str) -> Decoder | str:
        if not (entry := self._get(path)):
            return f"{self.name} has no schema {schema}"
        kind = entry.get("schemaType") or "AVRO"
        if kind == "JSON":
            return bytes
        try:
            if kind == "AVRO":
                return _avro(self._with_references(entry, ""))
            return _protobuf(
                self._with_references(self._get(f"{path}?format=serialized") or entry, "&format=serialized")
            )
        except _MissingReference as missing:
            return f"schema {schema} refers to {missing}, which {self.name} does not have"
        except RunError:
            raise
        except Exception as error:
            raise RunError(f"schema {schema} of {self.name} cannot be used ({error})") from None

    def _with_references(self, entry: dict[str, Any], query: str, name: str = "") -> list[tuple[str, str]]:
        """Returns the name and text of a schema and of those that it refers to, dependencies first.

        A reference stays valid after its subject has been soft-deleted.
        """
        found = []
        for each in entry.get("references") or ():
            path = f"/subjects/{quote(each['subject'], safe='')}/versions/{each['version']}?deleted=true{query}"
            if other := self._get(path):
                found += self._with_references(other, query, each["name"])
            elif not _WELL_KNOWN.fullmatch(each["name"]):
                raise _MissingReference(f"version {each['version']} of the subject {each['subject']}")
        return list(dict.fromkeys([*found, (name, entry["schema"])]))

    def _get(self, path: str) -> dict[str, Any] | None:
        """Fetches a schema, or returns None if the registry says that there is none. Retries on any other failure."""
        for wait in delays():
            try:
                reply = httpx.get(self.url + path, timeout=_TIMEOUT_SECONDS)
                cause = f"answered {reply.status_code}"
                if "schema" in (body := reply.json()) or body["error_code"] in _NOT_FOUND:
                    self.trouble = None
                    return dict(body) if reply.is_success else None
            except httpx.HTTPError as error:
                cause = f"is unreachable ({type(error).__name__})"
            except (ValueError, KeyError, TypeError):
                cause += ", and not as a registry does"
            self.trouble = f"{self.name} {cause}"
            log.warning(f"Waiting, since {self.trouble}.")
            if not self.stop or self.stop.wait(wait):
                break
        raise RegistryUnavailable(self.trouble)


def _as_json(value: object) -> bytes:
    return json.dumps(value, default=lambda v: v.decode(errors="replace") if isinstance(v, bytes) else str(v)).encode()


def _avro(schemas: list[tuple[str, str]]) -> Decoder:
    named: dict[str, Any] = {}
    schema = [fastavro.parse_schema(json.loads(text), named) for _, text in schemas][-1]
    return lambda data: _as_json(fastavro.schemaless_reader(io.BytesIO(data), schema))


def _protobuf(schemas: list[tuple[str, str]]) -> Decoder:
    pool, added = descriptor_pool.DescriptorPool(), set[str]()

    def add(file: Any) -> None:
        # Google's well-known types are never in the registry.
        for needed in (name for name in file.dependency if name not in added):
            if known := _WELL_KNOWN.fullmatch(needed):
                import_module(f"google.protobuf.{known[1]}_pb2")
            built_in = descriptor_pool.Default().FindFileByName(needed)
            add(descriptor_pb2.FileDescriptorProto.FromString(built_in.serialized_pb))
        added.add(file.name)
        pool.Add(file)

    for name, text in schemas:
        file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
        file.name = name or file.name
        add(file)

    def decode(data: bytes) -> bytes:
        """Decodes a message.

        A count and a list of indexes first locate its type in the file; a count of 0 means [0].
        """
        stream, kinds, path = io.BytesIO(data), file.message_type, [file.package] * bool(file.package)
        # These are zigzag varints, which is how Avro writes a number.
        count: Any = fastavro.schemaless_reader(stream, "long")
        for index in [fastavro.schemaless_reader(stream, "long") for _ in range(count)] or [0]:
            path, kinds = [*path, kinds[index].name], kinds[index].nested_type
        message = message_factory.GetMessageClass(pool.FindMessageTypeByName(".".join(path))).FromString(stream.read())
        # Protobuf omits a field with its default value, such as a score of 0, so those are filled in.
        return _as_json(
            json_format.MessageToDict(
                message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
            )
        )

    return decode
