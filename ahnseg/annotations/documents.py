"""JSON and YAML files that anyone may have written, read within stated limits."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, about
from ahnseg.files.reading import Source, as_source, decode
from ahnseg.runtime.limits import require_memory

MOST_DEPTH = 50
MOST_JSON_BYTES, MOST_TEXT_BYTES, MOST_YAML_BYTES = 1 << 30, 1 << 26, 1 << 18
_MEMORY_FOR_A_BYTE = 8
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def read_json(path: Path | Source) -> Any:
    with about(path):
        text = read_limited(path, MOST_JSON_BYTES)
        if _json_depth(text) > MOST_DEPTH:
            raise _too_deep()
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise AhnsegError(f"is not valid JSON ({error}); export it again") from None


def read_yaml(path: Path) -> Any:
    """Every value is text, so that a class named `no` or `007` keeps its name."""
    import yaml

    with about(path):
        text, depth = read_limited(path, MOST_YAML_BYTES), 0
        try:
            for event in yaml.parse(text, yaml.BaseLoader):
                depth += isinstance(event, yaml.CollectionStartEvent)
                depth -= isinstance(event, yaml.CollectionEndEvent)
                if depth > MOST_DEPTH:
                    raise _too_deep()
            return yaml.load(text, yaml.BaseLoader)  # which builds only text, lists and maps
        except AhnsegError:
            raise
        except (yaml.YAMLError, ValueError, OverflowError) as error:
            reason = " ".join(str(getattr(error, "problem", None) or error).split())
            mark = getattr(error, "problem_mark", None)
            line = f"line {mark.line + 1} " if mark else ""
            raise AhnsegError(f"{line}is not valid YAML ({reason}); mend it") from None


def read_limited(path: Path | Source, most_bytes: int) -> str:
    with as_source(path).open() as stream:
        size = stream.seek(0, 2)
        stream.seek(0)
        if size > most_bytes:
            limit = f"{most_bytes >> 20} MB" if most_bytes >> 20 else f"{most_bytes >> 10} kB"
            raise AhnsegError(f"{path}: is over the limit of {limit}; split it or shorten it")
        require_memory(_MEMORY_FOR_A_BYTE * size, "reading it", "split it into several files")
        return decode(stream.read(), path)


def entry(record: Any, key: str, kind: Any, owner: str) -> Any:
    """`record[key]`, which must be of this `kind`. Messages call the record the `owner`."""
    value = record.get(key) if isinstance(record, dict) else None
    if not isinstance(value, kind) or isinstance(value, bool):
        raise AhnsegError(f"{owner} has no valid `{key}`; export the annotations again")
    return value


def _json_depth(text: str) -> int:
    unescaped = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    brackets = re.sub(b'"[^"]*"', b"", unescaped.translate(None, _NOT_STRUCTURE))
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    return int(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0))


def _too_deep() -> AhnsegError:
    return AhnsegError(f"is nested over the limit of {MOST_DEPTH} levels; export it again")
