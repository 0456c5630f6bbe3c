"""Values that Confluent's own serializers wrote, with their schemas behind a registry's HTTP API."""

import json
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2

from benchmarks.harness import topics
from benchmarks.harness.processes import wait_for
from shiftwatch.connectors.kafka.schema_registry import SchemaRegistry
from tests.support.commands import Monitor, run

WHEN = datetime(2024, 3, 31, 12, tzinfo=UTC)
MATCH = {"home": "Málaga", "away": "Leeds", "home_score": 0, "away_score": 2}
KINDS = {"home": "string", "away": "string", "home_score": "int", "away_score": "int"}
PARTY = {"type": "record", "name": "Party", "fields": [{"name": "name", "type": "string"}]}
PROTO = """
name: "league.proto" package: "league" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"
message_type { name: "Other" }
message_type { name: "Feed" nested_type { name: "Match"
  field { name: "home" number: 1 type: TYPE_STRING } field { name: "away" number: 2 type: TYPE_STRING }
  field { name: "home_score" number: 3 type: TYPE_INT32 } field { name: "away_score" number: 4 type: TYPE_INT32 }
  field { name: "time" number: 5 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
} }
"""


class Schemas(BaseHTTPRequestHandler):
    def do_POST(self):
        entry = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.server.entries.append(entry)
        number = len(self.server.entries)
        self.reply(
            200,
            entry
            | {"id": number, "guid": str(UUID(int=number)), "version": 1, "subject": unquote(self.path.split("/")[2])},
        )

    def do_GET(self):
        address = urlsplit(self.path)
        number = address.path.rpartition("/")[2]
        number = str(UUID(number).int) if "guids" in address.path else number
        if self.server.down:
            self.reply(503, {"error_code": 50003})
        elif "subjects" in address.path:
            found = address.path == "/subjects/deleted/versions/1" and "deleted=true" in address.query
            self.reply(*(200, {"schema": json.dumps(PARTY)}) if found else (404, {"error_code": 40401}))
        elif number.isdecimal() and int(number) <= len(self.server.entries):
            self.reply(200, self.server.entries[int(number) - 1])
        else:
            self.reply(404, {"error_code": 40403, "message": "Schema not found"})

    def reply(self, status, body):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def registry():
    with ThreadingHTTPServer(("127.0.0.1", 0), Schemas) as server:
        server.entries, server.down, server.url = [], False, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def framed(registry, in_header=False):
    """A record in each format."""
    conf = {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    client = SchemaRegistryClient({"url": registry.url})
    fields = [{"name": name, "type": kind} for name, kind in KINDS.items()]
    fields.append({"name": "time", "type": ["null", {"type": "long", "logicalType": "timestamp-millis"}]})
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    pool.Add(text_format.Parse(PROTO, descriptor_pb2.FileDescriptorProto()))
    message = message_factory.GetMessageClass(pool.FindMessageTypeByName("league.Feed.Match"))
    pairs = {
        "avro": (
            AvroSerializer(client, json.dumps({"type": "record", "name": "M", "fields": fields}), conf=conf),
            MATCH | {"time": WHEN},
        ),
        "json": (
            JSONSerializer('{"title": "M", "type": "object"}', client, conf=conf),
            MATCH | {"time": WHEN.isoformat()},
        ),
        "proto": (
            ProtobufSerializer(message, client, conf=conf),
            message(**MATCH, time={"seconds": int(WHEN.timestamp())}),
        ),
    }
    contexts = {name: SerializationContext(name, MessageField.VALUE, []) for name in pairs}
    return [
        {"value": write(value, contexts[name]), "headers": contexts[name].headers}
        for name, (write, value) in pairs.items()
    ]


@pytest.mark.kafka
def test_avro_json_and_protobuf_give_the_same_event_and_a_bad_value_costs_only_itself(broker, topic, registry):
    values = framed(registry)
    topics.create(broker, topic)
    topics.produce(broker, topic, [*values, values[0]["value"][:7], b"\0\0\0\0\x63{}"])
    assert "--schema-registry" in run("inspect", broker.url(topic), status=2).stdout
    topics.produce(broker, topic, framed(registry, in_header=True))
    found = json.loads(run("inspect", broker.url(topic), "--json", "--schema-registry", registry.url).stdout)
    expected = {"stream": "default", "time": "2024-03-31T12:00:00Z", "first": "Málaga", "second": "Leeds"}
    assert found["first_events"] == [expected | {"result": "second", "home": True, "margin": -2}] * 5
    assert (found["kept"], found["rejected"]) == (6, {"undecodable": 2})


@pytest.mark.kafka
def test_a_registry_that_is_down_is_waited_for(broker, topic, registry):
    topics.create(broker, topic)
    topics.produce(broker, topic, framed(registry))
    registry.down = True
    with Monitor("watch", broker.url(topic), "--schema-registry", registry.url) as monitor:
        wait_for(lambda: "registry" in monitor.get("/readyz").text, "the reason")
        assert monitor.stop() == 0
        monitor.start()
        wait_for(lambda: "registry" in monitor.get("/readyz").text, "the reason")
        registry.down = False
        monitor.wait_for_events(3)
        assert monitor.metric("events_rejected_total") == 0


def test_a_reference_to_a_deleted_subject_is_followed_and_one_to_no_subject_is_not_waited_for(registry):
    schema = json.dumps({"type": "record", "name": "Edge", "fields": [{"name": "source", "type": "Party"}]})
    for subject in ("deleted", "unknown"):
        registry.entries.append({"schema": schema, "references": [{"name": "Party", "subject": subject, "version": 1}]})
    client = SchemaRegistry(registry.url, threading.Event())
    assert json.loads(client.as_json(b"\0\0\0\0\1\6ann")) == {"source": {"name": "ann"}}
    with pytest.raises(ValueError, match="refers to version 1 of the subject unknown"):
        client.as_json(b"\0\0\0\0\2\6ann")
