"""Starting `ahnseg paint`, of this release or another, and asking it what its page would."""

import http.client
import json
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from PIL import Image

from ahnseg.image.resample import resize_nearest
from ahnseg.labels.edits import Outline
from ahnseg.paint.tiles import LABEL_TILE
from common.racing import Command


class Server:
    def __init__(self, process: "subprocess.Popen[str]", folder: Path) -> None:
        assert process.stdout
        self.address = urlsplit(process.stdout.readline().split()[-1])
        self.process, self.folder, self.revisions = process, folder, dict[int, int]()
        # The token of the last preview. Release 0.6.0 has none, and no tiles.
        self.result: str | None = None

    def request(self, path: str, body: object = None) -> tuple[bytes, Any]:
        with closing(http.client.HTTPConnection(self.address.netloc, timeout=600)) as connection:
            method, content = ("POST", json.dumps(body)) if body else ("GET", None)
            headers = {"Content-Type": "application/json"}
            connection.request(method, f"{self.address.path}api/{path}", content, headers)
            response = connection.getresponse()
            answer = response.read()
        if response.status != 200:
            sys.exit(answer.decode())
        return answer, response.headers

    def act(self, photo: int, action: str, **more: object) -> None:
        body = {"revision": self.revisions.get(photo, 0)} | more
        reply = json.loads(self.request(f"photos/{photo}/{action}", body)[0])
        assert not reply.get("outdated")
        self.revisions[photo] = reply["revision"]

    def preview(self, photo: int) -> np.ndarray | None:
        content, headers = self.request(f"photos/{photo}/overlay/{self.revisions.get(photo, 0)}")
        self.result = headers["X-Result"]
        return _labels(content, headers) if "X-Width" in headers else None

    def on_screen(self, photo: int, shape: tuple[int, ...]) -> np.ndarray | None:
        """What the page ends up showing."""
        if (preview := self.preview(photo)) is None:
            return None
        if not self.result:
            return resize_nearest(preview, shape)
        rows, columns = (range(-(-side // LABEL_TILE)) for side in shape)
        tiles = f"results/{self.result}/tiles"
        return np.block(
            [[_labels(*self.request(f"{tiles}/{y}/{x}")) for x in columns] for y in rows]
        )

    def load_sam(self) -> None:
        status = json.loads(self.request("sam", {"start": True})[0])
        while status["stage"] != "ready":
            if status["stage"] == "failed":
                sys.exit(status["error"])
            time.sleep(0.1)
            status = json.loads(self.request("sam")[0])

    def outline(
        self, photo: int, points: list[list[float]], view: tuple[slice, ...], shape: tuple[int, ...]
    ) -> np.ndarray:
        """The pixels that the Object tool proposes for these clicks."""
        (rows, columns), inside = view, np.zeros(shape, np.bool_)
        box = f"top={rows.start}&bottom={rows.stop}&left={columns.start}&right={columns.stop}"
        reply = self.request(f"photos/{photo}/outline?{box}", {"points": points})[0]
        if record := json.loads(reply)["outline"]:
            outline = Outline(**record)
            inside[outline.slices] = outline.inside()
        return inside

    def stored_mask(self, photo: int) -> np.ndarray:
        """What Accept stores. It is taken back, so that painting goes on as before."""
        self.act(photo, "accept", result=self.result)
        mask = np.array(Image.open(self.folder / f"masks/{photo:03}.png"))
        self.act(photo, "undo" if self.result else "withdraw")
        return mask


def _labels(content: bytes, headers: Any) -> np.ndarray:
    return np.frombuffer(zlib.decompress(content), np.uint8).reshape(-1, int(headers["X-Width"]))


@contextmanager
def serving(photos: Sequence[Path], names: Sequence[str], release: Path | None) -> Iterator[Server]:
    """`names` are the classes', and `release` is another one's source."""
    with tempfile.TemporaryDirectory() as scratch:
        # Releases order names differently, but agree on these.
        for number, photo in enumerate(photos):
            Path(scratch, f"{number:03}{photo.suffix}").write_bytes(photo.read_bytes())
        command = Command(["paint", ".", "-o", "data", "--no-browser"], release)
        with subprocess.Popen(
            command.words, stdout=subprocess.PIPE, text=True, cwd=scratch, env=command.environment
        ) as process:
            try:
                server = Server(process, Path(scratch, "data"))
                classes = [{"name": name, "color": f"#0000{n:02x}"} for n, name in enumerate(names)]
                server.request("classes", {"revision": 0, "classes": classes})
                yield server
            finally:
                process.kill()
