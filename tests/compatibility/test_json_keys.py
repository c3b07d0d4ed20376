"""Keys of JSON output may be added, but never removed, renamed or moved."""

import json_keys
import public_interface
import pytest

PINNED = json_keys.pinned()


@pytest.mark.slow
@pytest.mark.parametrize("command", PINNED)
def test_every_key_is_still_there(command, tmp_path):
    assert PINNED[command]
    assert json_keys.lost(PINNED[command], json_keys.current(command, tmp_path)) == set()


def test_every_command_with_json_is_pinned():
    assert set(json_keys.COMMANDS) == set(PINNED)
    for name, options in public_interface.current().items():
        if "--json" in options:
            assert any(f"compartmentc {x}".startswith(f"{name} ") for x in PINNED), name


@pytest.mark.parametrize(
    ("now", "lost"),
    [
        ({"a": [{"b": 1, "new": 2}], "c": [{"filled": 1}]}, set()),
        ({"a": [{"bb": 1}], "c": []}, {"a[].b"}),
        ({"a": {"b": 1}, "c": []}, {"a[].b"}),
        ({"a": [{"b": 1}], "cc": []}, {"c"}),
    ],
)
def test_only_additions_pass(now, lost):
    then = set(json_keys.paths({"a": [{"b": 1}], "c": []}))
    assert json_keys.lost(then, set(json_keys.paths(now))) == lost
