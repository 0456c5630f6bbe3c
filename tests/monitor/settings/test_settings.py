from pathlib import Path

import pytest

from shiftwatch.connectors.errors import InputError
from shiftwatch.core.search.methods import METHODS
from shiftwatch.monitor.settings.options import DetectSettings, WatchSettings, load


def loaded(text="", flags=None, **variables):
    Path("settings.toml").write_text(text, "utf-8-sig")
    return load(WatchSettings, flags or {}, variables, Path("settings.toml"))


def test_flags_beat_variables_which_beat_the_file():
    text = "max-teams = 1\nmax_nodes = 1\nmax_streams = 1\nchanges = 3\n[map]\nsource = 'a.b'"
    settings = loaded(text, {"max_teams": "3"}, SHIFTWATCH_MAX_TEAMS="2", SHIFTWATCH_MAX_NODES="2")
    assert (settings.max_teams, settings.max_nodes, settings.max_streams, settings.map) == (3, 2, 1, ["source=a.b"])


@pytest.mark.parametrize("text", ["1000000", "1,000,000", "1_000_000", "1e6"])
def test_a_count_may_be_written_as_people_do(text):
    assert loaded(flags={"false_alarm_every": text}).false_alarm_every == 10**6


def test_a_variable_holds_one_value_or_a_list_and_secrets_do_not_print():
    settings = loaded(
        SHIFTWATCH_SINK="http://host/hidden?a=1,2", SHIFTWATCH_WHERE='["a=1", "b=2"]', SHIFTWATCH_TOKEN="hidden"
    )
    assert (len(settings.sink), settings.where) == (1, ["a=1", "b=2"])
    assert "hidden" not in repr(settings)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"text": "sinks = []"}, "there is no setting sinks; did you mean sink?"),
        ({"text": "model = tree"}, "line 1"),
        ({"text": "min-effect = -1"}, "settings.toml: min-effect: "),
        ({"SHIFTWATCH_MODEL": "elo"}, "SHIFTWATCH_MODEL: input should be 'tree'"),
        ({"flags": {"false_alarm_every": "5"}}, "--false-alarm-every: "),
    ],
)
def test_a_bad_setting_is_named_where_it_was_given(given, message):
    with pytest.raises(InputError) as error:
        loaded(**given)
    assert message in str(error.value)


def test_the_settings_know_every_search():
    assert set(DetectSettings.METHODS) == set(METHODS)
    assert set(WatchSettings.METHODS) == {name for name, method in METHODS.items() if method.many_changes}
