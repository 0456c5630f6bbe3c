import pytest

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.kafka.options import client_options


def test_values_get_the_type_of_their_setting():
    given = {"linger.ms": "7", "check_crcs": "False", "acks": "all", "sasl_plain_password": "007", "client_rack": "1"}
    assert list(client_options(given).values()) == [7, False, "all", "007", "1"]


def test_a_setting_that_shiftwatch_owns_is_ignored_aloud(caplog):
    assert client_options({"auto.offset.reset": "latest"}) == {}
    assert "auto_offset_reset is ignored" in caplog.text


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ssl_cafil", "did you mean ssl_cafile"),
        ("request_timeout_ms", "request_timeout_ms expects a whole number"),
        ("ssl_check_hostname", "ssl_check_hostname expects true or false"),
        ("value_deserializer", "takes a Python object"),
        ("partition_assignment_strategy", "takes a Python object"),
    ],
)
def test_a_setting_that_cannot_be_used_is_named_without_its_value(name, message):
    with pytest.raises(InputError, match=message) as error:
        client_options({name: "hidden"})
    assert "hidden" not in str(error.value)
