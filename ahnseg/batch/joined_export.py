"""The one COCO file of an output folder. It is removed before any of its photos changes."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ahnseg.annotations.writing import joined_coco
from ahnseg.batch.exports import json_bytes
from ahnseg.files.atomic import write_atomically
from ahnseg.files.identity import digest, file_digest
from ahnseg.files.locking import locked
from ahnseg.files.outputs import ALL_COCO, COCO, REPORT
from ahnseg.files.reading import Source
from ahnseg.runtime.messages import log

# Beside the joined file, this holds its digest, which shows whether someone has edited it.
_DIGEST_FILE = f".{ALL_COCO}.digest"


def write_joined(folder: Path) -> None:
    """Join the COCO files in `folder` that are as their reports describe them."""
    with locked(folder):
        documents = list(_own_documents(folder))
        content = json_bytes(joined_coco(documents))
        remove_joined(folder)
        if documents:
            write_atomically(folder / _DIGEST_FILE, digest(content).encode())
            write_atomically(folder / ALL_COCO, content)


def remove_joined(folder: Path) -> None:
    """The caller has locked the folder."""
    if (folder / ALL_COCO).exists():
        known = None
        with suppress(OSError):
            known = (folder / _DIGEST_FILE).read_text(errors="replace")
        set_aside_if_edited(folder / ALL_COCO, known)
        (folder / ALL_COCO).unlink(missing_ok=True)


def set_aside_if_edited(path: Path, *known_digests: str | None) -> None:
    """A file that ahnseg did not write as it is may hold hours of someone's work."""
    if path.is_file() and (found := file_digest(Source(path))) not in known_digests:
        kept = path.replace(path.with_name(f"{path.name}.{found[:6]}.bak"))
        log.warning("%s: is not as ahnseg wrote it, so it is kept as %s", path, kept.name)


def _own_documents(folder: Path) -> Iterator[dict[str, Any]]:
    for path in sorted(folder.glob(f"*.{COCO}")):
        with suppress(OSError, ValueError, LookupError, TypeError):
            report = json.loads(path.with_name(path.name.removesuffix(COCO) + REPORT).read_bytes())
            if report["outputs"][COCO] == digest(content := path.read_bytes()):
                yield json.loads(content)
