"""Whatever a release offered is still there. More may have been added."""

import json
from pathlib import Path

from api.released_interface import flags, result_contents, signatures

RELEASED = json.loads((Path(__file__).parents[1] / "samples" / "interface-1.json").read_text(encoding="utf-8"))


def test_every_call_that_the_release_took_is_still_taken():
    present = signatures()
    assert RELEASED["signatures"].keys() <= present.keys()
    for name, released in RELEASED["signatures"].items():
        # An argument that was required may have gained a default.
        required = [part[:2] for part in released if part[2] is None]
        taken = [[*part[:2], None] if part[:2] in required else part for part in present[name]]
        positional = [part for part in released if part[1] != "KEYWORD_ONLY"]
        assert taken[: len(positional)] == positional, name
        assert [part for part in released if part not in taken] == [], name
        assert [part for part in taken if part not in released and part[2] is None] == [], name


def test_every_command_keeps_its_flags_and_arguments():
    present = flags()
    for name, released in RELEASED["flags"].items():
        assert set(released["options"]) <= set(present[name]["options"]), name
        assert present[name]["arguments"][: len(released["arguments"])] == released["arguments"], name


def test_every_kind_of_result_keeps_its_keys_and_variables():
    present = result_contents()
    lost = {name: sorted(set(released) - set(present[name])) for name, released in RELEASED["results"].items()}
    assert {name: keys for name, keys in lost.items() if keys} == {}
