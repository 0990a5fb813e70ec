import errno

import pytest

from ahnseg import AhnsegError
from ahnseg.files.atomic import atomic_writer
from ahnseg.files.text import csv_bytes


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
