"""Reading input files, here or on a machine that cannot see them."""

import io
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ahnseg.errors import AhnsegError


@dataclass(frozen=True)
class Source:
    """An input file. With `content`, it can be read on a worker that has no shared disk."""

    path: Path
    content: bytes | None = None

    def __str__(self) -> str:
        return str(self.path)

    def open(self) -> BinaryIO:
        if self.content is not None:
            return io.BytesIO(self.content)
        try:
            mode = self.path.stat().st_mode
            if not stat.S_ISREG(mode):
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or device"
                raise AhnsegError(f"{self}: is {kind}; give the path of a file")
            return self.path.open("rb")
        except FileNotFoundError:
            raise AhnsegError(f"{self}: no such file; check the path") from None
        except OSError as error:
            raise AhnsegError(
                f"{self}: cannot be read ({error.strerror}); check the path and its permissions"
            ) from error

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    def packed(self) -> "Source":
        return Source(self.path, self.read())


def as_source(file: Source | Path | str) -> Source:
    return file if isinstance(file, Source) else Source(Path(file))
