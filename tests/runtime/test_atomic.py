import os
import subprocess
import sys

import pytest

from xmcjax.runtime.atomic import check_writable, replacing


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with pytest.raises(OSError, match="a pipe or a device"), replacing(path):
        pass
    assert path.is_fifo()


def test_a_file_keeps_its_mode(tmp_path):
    (path := tmp_path / "private").touch(0o600)
    with replacing(path) as file:
        file.write(b"new")
    assert path.read_bytes() == b"new" and path.stat().st_mode & 0o777 == 0o600


def test_a_name_that_ends_in_a_slash_is_a_folder(tmp_path):
    with pytest.raises(IsADirectoryError):
        check_writable(f"{tmp_path}/absent/")


def test_the_next_write_removes_what_a_killed_one_left(tmp_path):
    script = (
        "import os, sys\nfrom xmcjax.runtime.atomic import replacing\n"
        "with replacing(sys.argv[1]) as file: os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", script, path := tmp_path / "fit"], check=False)
    assert [left.suffix for left in tmp_path.iterdir()] == [".part"]
    (download := tmp_path / ".download.part").touch()
    with replacing(path) as file:
        file.write(b"whole")
    assert set(tmp_path.iterdir()) == {path, download}


def test_a_write_in_progress_is_left_alone(tmp_path):
    with replacing(path := tmp_path / "fit") as slow:
        with replacing(path) as quick:
            quick.write(b"quick")
        slow.write(b"slow")
    assert path.read_bytes() == b"slow"
