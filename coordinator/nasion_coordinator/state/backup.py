"""One zip file that holds a coordinator's whole state, made while it may be serving."""

import shutil
import tempfile
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from nasion_coordinator.state.folder import Folder, open_folder
from nasion_protos.base.errors import InputError, NasionError
from nasion_protos.base.files import make_private_folder, replacing

_MARK = b"nasion coordinator backup "
BACKUP_FORMAT = 1
_FILES = ("coordinator.toml", "authority.*", "dashboard.token", "starts/*.onnx", "models/*/*.onnx")


def back_up(folder: Folder, out: Path) -> None:
    """The database goes first, so that all to which it refers is there when the rest is read."""
    if out.resolve().is_relative_to(folder.path.resolve()):
        raise InputError(f"--out {out}: it lies in the folder that it backs up. Choose another.")
    with (
        replacing(out, private=True) as file,
        zipfile.ZipFile(file, "w", strict_timestamps=False) as archive,
        tempfile.TemporaryDirectory(dir=out.parent) as scratch,
    ):
        archive.comment = _MARK + str(BACKUP_FORMAT).encode()
        folder.store.copy_to(copy := Path(scratch, "state.sqlite"))
        archive.write(copy, copy.name)
        for pattern in (*_FILES, "audit.jsonl"):
            for path in sorted(folder.path.glob(pattern)):
                with suppress(FileNotFoundError):  # pruned meanwhile
                    archive.write(path, path.relative_to(folder.path))


def restore(file: Path, path: Path) -> None:
    """Into a new folder, which appears whole or not at all."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path}: not an empty folder. Nothing was changed; move it aside first.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        make_private_folder(unpacked := Path(scratch, "state"))
        _unpack(file, unpacked)
        (unpacked / "authority.key").chmod(0o600)
        if path.exists():
            path.rmdir()
        unpacked.rename(path)
    folder = open_folder(path)
    folder.authority()
    folder.record("restored from a backup")


def _unpack(file: Path, path: Path) -> None:
    try:
        with zipfile.ZipFile(file) as archive:
            names = {*archive.namelist()}
            if not archive.comment.startswith(_MARK) or not names >= {
                "state.sqlite",
                "authority.key",
            }:
                raise zipfile.BadZipFile
            if int(archive.comment.removeprefix(_MARK)) > BACKUP_FORMAT:
                raise InputError(f"{file}: made by a newer Nasion. Upgrade Nasion to restore it.")
            if sum(each.file_size for each in archive.infolist()) > shutil.disk_usage(path).free:
                raise NasionError(f"{file}: the disk has no room for it. Make some.")
            archive.extractall(path)
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, NotImplementedError):
        raise InputError(
            f"{file}: damaged, or not from `nasion coordinator backup`. Use another backup."
        ) from None
