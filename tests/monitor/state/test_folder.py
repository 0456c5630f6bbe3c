import json
import struct
import zlib
from contextlib import closing
from pathlib import Path

import pytest

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.monitor.state.folder import Folder
from shiftwatch.monitor.state.serialization import FORMAT, pack, unpack

STATE = Path("state")


def loaded():
    with closing(Folder(STATE)) as folder:
        return [unpack(checkpoint) for checkpoint in folder.load()]


@pytest.fixture(autouse=True)
def _three_generations():
    with closing(Folder(STATE)) as folder:
        for name in ("a", "whole 1", "b", "c", "whole 2", "d", "e"):
            (folder.begin_generation() if name.startswith("whole") else folder.append)(pack(name))


def damage(name, at):
    data = bytearray((STATE / name).read_bytes())
    data[at] ^= 1
    (STATE / name).write_bytes(data)


def test_the_newest_generation_is_loaded_and_only_the_one_before_is_kept():
    assert loaded() == ["whole 2", "d", "e"]
    assert not (STATE / "journal-000000").exists()


@pytest.mark.parametrize("at", [0, 5, 9, 25, -1])
def test_a_damaged_snapshot_is_rebuilt_with_nothing_lost(at):
    damage("snapshot-000002", at)
    assert loaded() == ["whole 1", "b", "c", "d", "e"]


def test_a_journal_cut_anywhere_gives_its_whole_checkpoints_and_can_go_on():
    whole = (STATE / "journal-000002").read_bytes()
    for length in range(len(whole)):
        (STATE / "journal-000002").write_bytes(whole[:length])
        with closing(Folder(STATE)) as folder:
            folder.load()
            folder.append(pack("f"))
        assert loaded() == ["whole 2", *["d"] * (length >= len(pack("d"))), "f"]


def test_with_every_snapshot_damaged_it_stops_and_changes_nothing():
    damage("snapshot-000001", -1)
    damage("snapshot-000002", -1)
    before = {file: file.read_bytes() for file in STATE.iterdir()}
    with pytest.raises(RunError, match="every checkpoint in state is damaged"):
        loaded()
    assert {file: file.read_bytes() for file in STATE.iterdir()} == before


def test_a_second_user_is_refused():
    with closing(Folder(STATE)), pytest.raises(InputError, match="another Shiftwatch"):
        Folder(STATE)


def test_a_newer_folder_is_refused():
    (STATE / "format.json").write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(InputError, match=f"format {FORMAT + 1}"):
        loaded()


def test_a_newer_checkpoint_is_refused_and_not_taken_for_damage():
    data = bytearray(pack("future"))
    data[4] = FORMAT + 1
    data[24:28] = struct.pack("<I", zlib.crc32(data[28:], zlib.crc32(data[:24])))
    (STATE / "snapshot-000002").write_bytes(data)
    with pytest.raises(InputError, match=f"format {FORMAT + 1}"):
        loaded()


def test_a_snapshot_that_was_never_finished_costs_nothing_and_leaves_the_one_before_as_the_fallback():
    with closing(Folder(STATE)) as folder:
        folder.load()
        folder.begin_generation()
        folder.append(pack("f"))
    assert loaded() == ["whole 2", "d", "e", "f"]
    with closing(Folder(STATE)) as folder:
        folder.load()
        store = folder.begin_generation()
        folder.append(pack("g"))
        store(pack("whole 4"))
    assert loaded() == ["whole 4", "g"]
    damage("snapshot-000004", -1)
    assert loaded() == ["whole 2", "d", "e", "f", "g"]
