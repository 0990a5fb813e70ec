"""The files that join a whole folder's exports. They are removed before any photo changes."""

import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from ahnseg.annotations.coco_writing import joined_coco
from ahnseg.batch.exports import json_bytes
from ahnseg.files import outputs
from ahnseg.files.atomic import write_atomically
from ahnseg.files.guard import Inputs, remove_output, write_output
from ahnseg.files.identity import digest
from ahnseg.files.locking import locked
from ahnseg.files.outputs import JOINED, REPORT


def _joined_coco(files: list[bytes]) -> bytes:
    return json_bytes(joined_coco(map(json.loads, files)))


def _joined_tables(files: list[bytes]) -> bytes:
    return files[0] + b"".join(file.partition(b"\n")[2] for file in files[1:])


_JOINERS = {
    outputs.COCO: _joined_coco,
    outputs.TABLE: _joined_tables,
    outputs.REGIONS: _joined_tables,
}


def write_joined(folder: Path, suffix: str, fresh: Collection[Path], failed: Inputs) -> None:
    """Join the unchanged files in `folder` that have this suffix, and whose photos still exist.

    `fresh` are the reports that this run wrote or checked, and `failed` the photos that it could
    not label, whose earlier results are outdated.
    """
    with locked(folder):
        files, path = list(_current(folder, suffix, fresh, failed)), folder / JOINED[suffix]
        if files:
            written = write_output(path, _JOINERS[suffix](files), _known_digests(path))
            write_atomically(_digest_file(path), written.encode())
        else:
            remove_output(path, _known_digests(path))


def remove_joined(folder: Path) -> None:
    """The caller has locked the folder."""
    for name in JOINED.values():
        remove_output(folder / name, _known_digests(folder / name))


def _digest_file(joined: Path) -> Path:
    """It shows whether someone has edited the joined file."""
    return joined.with_name(f".{joined.name}.digest")


def _known_digests(joined: Path) -> list[str]:
    with suppress(OSError):
        return [_digest_file(joined).read_text(errors="replace")]
    return []


def _current(folder: Path, suffix: str, fresh: Collection[Path], failed: Inputs) -> Iterator[bytes]:
    for path in sorted(folder.glob(f"*.{suffix}")):
        with suppress(OSError, ValueError, LookupError, TypeError):
            beside = path.with_name(path.name.removesuffix(suffix) + REPORT)
            report = json.loads(beside.read_bytes())
            # The link still holds if the photos and the results were moved together.
            links = filter(None, (report["input_path"], report.get("photo_link")))
            photos = [folder / link for link in links]
            is_current = beside in fresh or any(p.exists() and p not in failed for p in photos)
            if is_current and report["outputs"][suffix] == digest(content := path.read_bytes()):
                yield content
