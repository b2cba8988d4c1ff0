import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_protos.base.errors import InputError
from nasion_protos.trust.audit_log import AuditLog, verify


def written(path, count=6, kind="heartbeat"):
    chain = AuditLog(path)
    return [chain.add({"kind": kind, "bytes": number}) for number in range(count)]


def problems(path, heads=()):
    return " ".join(verify(path, heads, id).problems)


def test_a_sound_log_is_witnessed_up_to_its_last_lodged_head(tmp_path):
    heads, entries = written(path := tmp_path / "log"), []
    verdict = verify(path, heads[:4], entries.append)
    assert (verdict.entries, verdict.witnessed, verdict.problems) == (6, 4, ())
    assert [entry["bytes"] for entry in entries] == [*range(6)]


@given(st.data())
def test_any_changed_byte_shows(tmp_path_factory, data):
    heads = written(path := tmp_path_factory.mktemp("log") / "log", 3)
    content = bytearray(path.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    with suppress(InputError):  # the version was changed, and the log is refused
        assert problems(path, heads[-1:])


@pytest.mark.parametrize("order", [[0, 1, 3, 4, 5], [0, 2, 1, 3, 4, 5], [0, 1, 1, 2, 3, 4, 5]])
def test_a_line_that_is_removed_moved_or_doubled_shows_without_any_head(order, tmp_path):
    written(path := tmp_path / "log")
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[place] for place in order))
    assert "was edited" in problems(path)


def test_a_log_that_is_cut_short_or_rewritten_with_fresh_hashes_shows_against_a_head(tmp_path):
    heads = written(path := tmp_path / "log")
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:3]))
    assert not problems(path)
    assert "cut short" in problems(path, heads[4:5])
    written(path, 4, kind="something harmless")
    assert not problems(path)
    assert "rewritten after line 2" in problems(path, [heads[1], heads[4]])


@pytest.mark.parametrize("before", [0, 1, 40])
def test_a_line_torn_by_a_crash_is_dropped(before, tmp_path):
    written(path := tmp_path / "log", before)
    with path.open("ab") as file:
        file.write(b'{"format":1,"n":' + b"9" * 3000)
    assert not problems(path)
    heads = written(path, 1)
    assert (heads[0].entries, problems(path, heads)) == (before + 1, "")


def test_several_writers_make_one_chain(tmp_path):
    with ThreadPoolExecutor(4) as threads:
        [*threads.map(written, [path := tmp_path / "log"] * 4, [25] * 4)]
    assert json.loads(path.read_bytes().splitlines()[-1])["n"] == 100
    assert not problems(path)
