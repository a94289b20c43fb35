"""Writing a file so that it is either the old one or the whole new one."""

import contextlib
import os
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike) -> Path:
    """Refuse a path that cannot become a file, before any work is spent on its content."""
    folder, path = os.fspath(path).endswith(("/", os.sep)), Path(path)
    if folder or path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a pipe or a device, which would be replaced. Name a plain file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} cannot be written to. Choose another.")
    return path


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its place once the block has ended without error."""
    path = check_writable(path).resolve()
    prefix = f".{zlib.crc32(os.fsencode(path.name)):08x}-"  # the name itself may be too long
    _remove_abandoned(path.parent, prefix)
    temporary = path.with_name(f"{prefix}{uuid.uuid4().hex}.part")
    try:
        with temporary.open("xb") as file:
            _lock(file)
            with contextlib.suppress(OSError):  # a new file, or a file system without modes
                shutil.copymode(path, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """Remove the partial copies of a file that no running process is writing."""
    for part in folder.glob(f"{prefix}*.part"):
        with contextlib.suppress(OSError):
            with part.open("rb") as file:
                abandoned = _lock(file)
            if abandoned:
                part.unlink()


def _lock(file: BinaryIO) -> bool:
    """Take a lock that ends with the process, however it ends. False if another holds it."""
    if sys.platform != "win32":  # where a file that is open cannot be removed anyway
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some network file systems have no locks
            return not isinstance(error, BlockingIOError)
    return True
