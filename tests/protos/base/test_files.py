import pytest

from nasion_protos.base.errors import NasionError
from nasion_protos.base.files import is_locked, replacing, sole_use, write_whole


def test_an_interrupted_write_leaves_the_old_content_and_nothing_else(tmp_path):
    path = tmp_path / "model.onnx"
    write_whole(path, "old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write(b"half of the new")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_failed_write_names_the_file_that_was_asked_for(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(OSError, match="taken") as raised:
        write_whole(tmp_path / "taken", "new")
    assert raised.value.filename == str(tmp_path / "taken")


def test_a_lock_has_one_holder_at_a_time(tmp_path):
    lock = tmp_path / "run.lock"
    with sole_use(lock, "first"):
        assert is_locked(lock)
        with pytest.raises(NasionError, match="second"), sole_use(lock, "second"):
            pass
    assert not is_locked(lock)
