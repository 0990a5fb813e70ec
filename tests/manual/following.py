"""Running a page's commands as a reader would."""

import os
import re
import shlex
import signal
import subprocess
import sys
import urllib.request

import numpy as np
from manual.pages import code_blocks


def follow(page, adapt=str):
    """Yields what a command printed, and the page's copy of it. `adapt` may change each line."""
    for language, text in code_blocks(page):
        if language == "sh":
            printed = [run_line(adapt(line)) for line in text.splitlines()][-1]
        elif language == "python":
            subprocess.run([sys.executable, "-c", text], check=True)
        else:
            yield printed, text


def figures(table):
    """Of its rows that start with a name."""
    rows = re.findall(r"^[a-z][a-z ]*?  +(\d.*)$", table, re.MULTILINE)
    return np.array(re.findall(r"[\d.]+", " ".join(rows).replace(",", "")), float)


def start(line):
    program, *arguments = shlex.split(line)
    assert program == "ahnseg"
    return subprocess.Popen(
        [sys.executable, "-m", "ahnseg", *arguments],
        stdout=subprocess.PIPE,
        text=True,
        # A shell that runs the tests in the background makes them ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def open_page(address):
    assert address.startswith("http://127.0.0.1:")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(address, timeout=120) as page:
        assert b"Accept" in page.read()


def run_line(line):
    """What it printed. The painting page is left with Ctrl-C, as the tutorial says."""
    if line.startswith("cd "):
        os.chdir(line.removeprefix("cd "))
        return ""
    with start(line) as process:
        if line.startswith("ahnseg paint"):
            try:
                open_page(process.stdout.readline().split()[-1])
            finally:
                process.send_signal(signal.SIGINT)
        printed = process.stdout.read()
    assert process.returncode == 0, line
    return printed
