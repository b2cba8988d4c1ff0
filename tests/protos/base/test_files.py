import sys

import pytest

from nasion_protos.base.errors import NasionError
from nasion_protos.base.files import (
    is_locked,
    make_private_folder,
    replacing,
    restrict_to_owner,
    sole_use,
    write_whole,
)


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


@pytest.mark.skipif(sys.platform == "win32", reason="tests/workstation checks the rights there")
def test_private_files_and_folders_are_open_to_their_owner_only(tmp_path):
    make_private_folder(folder := tmp_path / "above" / "site")
    write_whole(folder / "site.key", "secret", private=True)
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o755)
    make_private_folder(folder)
    restrict_to_owner(folder)
    assert [path.stat().st_mode & 0o777 for path in (folder, folder / "site.key")] == [0o700, 0o600]
    with pytest.raises(FileExistsError):
        make_private_folder(folder / "site.key")
