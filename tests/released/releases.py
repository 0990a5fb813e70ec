"""The folder of each release, and what it recorded."""

import json
from pathlib import Path

FOLDERS = {path.parent.name: path.parent for path in Path(__file__).parent.glob("*/expected.json")}
EXPECTED = {
    release: json.loads((FOLDERS[release] / "expected.json").read_text())
    for release in sorted(FOLDERS)
}


def each_of(key):
    """(release, name) for every name under that key of every release's record."""
    return [(release, name) for release, expected in EXPECTED.items() for name in expected[key]]
