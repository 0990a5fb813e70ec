"""The folder of each release, and what it recorded."""

import json
import platform
from pathlib import Path

import numpy as np


def number(release):
    """As text, 0.13.0 would come before 0.6.0."""
    return tuple(map(int, release.split(".")))


FOLDERS = {path.parent.name: path.parent for path in Path(__file__).parent.glob("*/expected.json")}
EXPECTED = {
    release: json.loads((FOLDERS[release] / "expected.json").read_text())
    for release in sorted(FOLDERS, key=number)
}


def each_of(key):
    """(release, name) for every name under that key of every release's record."""
    return [(release, name) for release, expected in EXPECTED.items() for name in expected[key]]


def since(first):
    return [release for release in EXPECTED if number(release) >= number(first)]


def processor():
    """The instructions that decide how sums are rounded."""
    return [platform.machine(), *np.show_config("dicts")["SIMD Extensions"].get("found", [])]
