"""A command that is told to stop does so, wherever the signal finds it."""

import signal
import subprocess
import sys

import pytest
from filelock import FileLock

from ahnseg.io.write import lock_folder

IN_A_FINALIZER = """
import signal, sys, time
from ahnseg.runtime.signals import stop_cleanly_on_signals
class Garbage:
    def __del__(self):
        signal.raise_signal(int(sys.argv[1]))
signal.signal(signal.SIGINT, signal.default_int_handler)
stop_cleanly_on_signals()
try:
    Garbage()
    for _ in range(500):
        time.sleep(0.01)
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_a_finalizer_is_not_lost(stop):
    call = subprocess.run([sys.executable, "-c", IN_A_FINALIZER, str(+stop)], capture_output=True)
    assert (call.returncode, call.stderr) == (128 + stop, b"")


def test_a_clean_up_can_lock_a_folder_whose_release_was_interrupted(tmp_path, monkeypatch):
    def interrupted(*_, **__):
        monkeypatch.undo()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        try:
            with lock_folder(tmp_path):
                monkeypatch.setattr(FileLock, "release", interrupted)
        finally:
            with lock_folder(tmp_path):
                (tmp_path / "summary.csv").touch()
    assert [path.name for path in tmp_path.iterdir()] == ["summary.csv"]
