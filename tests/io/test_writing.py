import errno
import os
import subprocess
import sys

import pytest

from ahnseg import AhnsegError
from ahnseg.io.text import csv_bytes
from ahnseg.io.write import atomic_writer, lock_folder, remove_abandoned
from ahnseg.workers.pool import Pool


@pytest.mark.parametrize(
    ("accident", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), AhnsegError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, accident, raised):
    (tmp_path / "a").write_text("old")
    with pytest.raises(raised), atomic_writer(tmp_path / "a") as stream:
        stream.write(b"half")
        raise accident
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_text_in_a_csv_stays_text():
    assert csv_bytes([["=1+1", "@a", " -b", "c", -2.5]]) == b"'=1+1,'@a,' -b,c,-2.5\r\n"


COUNT_UP = """
for _ in range(40):
    with locked(folder):
        count = int((folder / "count").read_text())
        (folder / "count").write_text(str(count + 1))
"""


def test_processes_take_turns_and_leave_no_lock_behind(tmp_path):
    (tmp_path / "count").write_text("0")
    names = [{"locked": lock_folder, "folder": tmp_path}] * 3
    assert [result for _, result in Pool(3).map(exec, COUNT_UP, names)] == [None] * 3
    assert (tmp_path / "count").read_text() == "120"
    assert [path.name for path in tmp_path.iterdir()] == ["count"]


def test_what_a_killed_process_left_is_cleared_at_once(tmp_path):
    code = "import os, pathlib, sys; from ahnseg.io.write import atomic_writer as w\n"
    code += "with w(pathlib.Path(sys.argv[1])): os._exit(0)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "a"], check=True)
    (left,) = tmp_path.iterdir()
    for name in ("new", "old"):
        (tmp_path / f".ahnseg-blocks-{name}").mkdir()
    os.utime(tmp_path / ".ahnseg-blocks-old", (0, 0))
    with atomic_writer(tmp_path / "b"):
        remove_abandoned(tmp_path)
    assert not left.exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".ahnseg-blocks-new", "b"]
