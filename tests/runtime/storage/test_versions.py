"""The versions of a loop's files: what differs between two, and putting one back."""

import json
import shutil
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mimoloop import InputError
from mimoloop.runtime import read_history, roll_back
from mimoloop.runtime.storage.differences import differences
from mimoloop.runtime.storage.versions import Files, Occasion, VersionKeeper
from support.commands import mimoloop

LOOP = """[[measurements]]
name = "a"
alarms = { high = 85 }
[[measurements]]
name = "b"
unit = "°C"
"""


def told(old, new):
    return [*differences(tomllib.loads(old), tomllib.loads(new))]


def test_each_key_is_told_with_both_its_values():
    new = "resume_after = '9 s'\n" + LOOP.replace("85", "120").replace('unit = "°C"', "")
    assert told(LOOP, new) == [
        'resume_after, from not given to "9 s"',
        "measurements[a].alarms.high, from 85 to 120",
        'measurements[b].unit, from "°C" to not given',
    ]
    assert told("x = 1.00000001", "x = 1.00000002") == ["x, from 1.00000001 to 1.00000002"]
    assert told("t = [{name = 'a'}, {name = 'b'}]", "t = [{name = 'b'}, {name = 'a'}]") == [
        'the order of t, from ["a", "b"] to ["b", "a"]'
    ]


def test_a_large_matrix_is_told_by_its_largest_change():
    old, new = ([[1.5] * 10 for _ in range(10)] for _ in range(2))
    new[2][4], new[0][0] = 9.0, 2.0
    said = "kp, in 2 of 100 entries, and most at [3, 5], from 1.5 to 9.0"
    assert [*differences({"kp": old}, {"kp": new})] == [said]


KEYS = st.sampled_from(["name", "a", "b"])
VALUES = st.recursive(
    st.integers(0, 2) | st.sampled_from(["x", "y"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner),
    max_leaves=8,
)


@given(old=st.dictionaries(KEYS, VALUES), new=st.dictionaries(KEYS, VALUES))
def test_no_change_goes_untold(old, new):
    assert bool([*differences(old, new)]) == (old != new)


class Stopped:
    """A loop whose files have run in three versions, the second in UTF-16."""

    def __init__(self, folder):
        self.loop, self.gains = folder / "loop.toml", folder / "c.json"
        self.state, self.versions = folder / "loop.state", []
        for number, encoding in enumerate(("utf-8", "utf-16", "utf-8"), 1):
            self.loop.write_bytes(LOOP.replace("85", f"8{number}").encode(encoding))
            self.gains.write_text(json.dumps({"kp": [[number]]}))
            (keeper := VersionKeeper(self.state)).add(
                Files.read(self.loop, self.gains), Occasion("start"), ""
            )
            keeper.flush()
            self.versions.append(self.now)

    @property
    def now(self):
        return self.loop.read_bytes(), self.gains.read_bytes()


def test_a_rollback_restores_both_files_byte_for_byte_and_is_a_version_itself(tmp_path):
    site = Stopped(tmp_path)
    outcome = roll_back(site.loop, site.state, by=" night\nshift", reason="[bold]it hunts")
    assert (outcome.pid, outcome.restored, site.now) == (None, 2, site.versions[1])
    said = mimoloop("history", site.loop).stdout
    assert "rollback to version 2, by night shift: [bold]it hunts" in said
    assert "alarms.high, from 83 to 82\n  changed: the controller's kp, from [[3]] to [[2]]" in said
    assert (roll_back(site.loop, site.state, to=1).restored, site.now) == (1, site.versions[0])
    assert [each.number for each in read_history(site.state)] == [1, 2, 3, 4, 5]
    assert not [*tmp_path.glob("*.bak")]


def test_edits_that_never_ran_are_undone_first_and_are_kept_in_a_copy(tmp_path):
    site = Stopped(tmp_path)
    site.loop.write_text("half an edit")
    site.gains.unlink()
    assert (roll_back(site.loop, site.state).restored, site.now) == (3, site.versions[2])
    assert (tmp_path / "loop.toml.1.bak").read_text() == "half an edit"


def test_a_rollback_in_a_copy_of_the_folder_leaves_the_original_alone(tmp_path):
    (tmp_path / "a").mkdir()
    site = Stopped(tmp_path / "a")
    shutil.copytree(tmp_path / "a", copy := tmp_path / "b")
    roll_back(copy / "loop.toml", copy / "loop.state")
    assert (site.now, (copy / "c.json").read_bytes()) == (site.versions[2], site.versions[1][1])


@pytest.mark.parametrize(
    "keys", [{"to": 9}, {"by": "x" * 101}, {"reason": "\x1b[2J"}], ids=lambda keys: next(iter(keys))
)
def test_a_bad_request_changes_nothing(tmp_path, keys):
    site = Stopped(tmp_path)
    with pytest.raises(InputError):
        roll_back(site.loop, site.state, **keys)
    assert site.now == site.versions[2]


def test_a_damaged_version_is_not_put_back(tmp_path):
    site = Stopped(tmp_path)
    (read_history(site.state)[1].folder / "controller.json").write_text("")
    with pytest.raises(InputError, match="is damaged"):
        roll_back(site.loop, site.state)
    assert site.now == site.versions[2]
