"""Serve the page that shows reference points one by one. It never learns our own answers."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from flask import Flask, Response, abort, request
from werkzeug.serving import BaseWSGIServer

from ahnseg.analysis.drawing import contrast_table
from ahnseg.analysis.measure_inputs import LabelOptions, open_labels
from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Span, Window
from ahnseg.image.image import Image
from ahnseg.image.label_maps import png_bytes
from ahnseg.image.load import bands_to_show, preprocess
from ahnseg.io.axes import read_options_from
from ahnseg.io.lazy import map_blocks
from ahnseg.io.write import require_writable
from ahnseg.labels.reference_points import OPEN, UNSURE, place_on_grid, read_points, save_answer
from ahnseg.paint.web import listen, new_app, open_server

# In pixels, on each side of a point.
_REACH = 160
_TILES_FOR_CONTRAST, _IMAGES_KEPT = 9, 4


class PointWork:
    """A file of reference points, with the pictures around them."""

    def __init__(self, path: Path, images: Path | None, rgb: tuple[str, ...]) -> None:
        self.found, self._rgb, self._lock = read_points(path), rgb, threading.Lock()
        require_writable(path.parent)
        names = dict.fromkeys(point["image"] for point in self.found.points)
        self._paths = {name: self.found.image_of(name, images) for name in names}
        self._open = lru_cache(_IMAGES_KEPT)(self._read)
        self.picture(0)  # what is wrong with them all is said now, not on the page

    def state(self) -> dict[str, Any]:
        return {"classes": self.found.names, "answers": self.found.answers.tolist()}

    def answer(self, index: int, answer: int) -> None:
        with self._lock:
            self.found = save_answer(self.found.path, index, self.found.points[index], answer)

    def picture(self, index: int) -> bytes:
        """Encode the pixels around a point, which is the middle one, as a PNG."""
        with self._lock:
            point = self.found.points[index]
            image, table = self._open(point["image"])
            with error_context(image.name):
                *in_slice, row, column = place_on_grid(image.grid, point)
            sides = zip((row, column), image.shape[-2:], strict=True)
            spans = [Span(0, max(at - _REACH, 0), min(at + _REACH + 1, end)) for at, end in sides]
            rgb = table[image.crop(Window(tuple(spans), *in_slice)).guide]
        picture = PIL.Image.new("RGBA", (2 * _REACH + 1,) * 2)
        corner = spans[1].start - column + _REACH, spans[0].start - row + _REACH
        picture.paste(PIL.Image.fromarray(rgb), corner)
        return png_bytes(picture)

    def _read(self, name: str) -> tuple[Image, np.ndarray]:
        """Read an image on its labels' grid, and choose one contrast for all of it."""
        record = self.found.record
        how = read_options_from(record.get("axes"), None, series=record.get("series"))
        reading = LabelOptions(instances=False, read_options=how)
        labelled = open_labels(self.found.labels_of(name), self._paths[name], reading)
        assert labelled.image
        image = preprocess(labelled.image, keeps_depth=True)
        if self._rgb:
            values, ranges = bands_to_show(labelled.image, self._rgb)
            image = Image(
                map_blocks(values, ranges.as_bytes, 3, np.uint8), image.grid, name=image.name
            )
        tiles = image.grid.flat.windows((512, 512), overlapping=False)
        tiles = image.grid.in_every_slice(tiles) if image.grid.is_stack else tiles
        crops = map(image.crop, tiles[:: len(tiles) // _TILES_FOR_CONTRAST + 1])
        samples = [each.guide if each.valid is None else each.guide[each.valid] for each in crops]
        return image, contrast_table(samples)


def create_app(work: PointWork, token: str) -> Flask:
    app = new_app(token, "points.html")

    def require_point(index: int) -> int:
        return index if index < len(work.found.points) else abort(404)

    @app.get(f"/{token}/api/points")
    def read_state() -> dict[str, Any]:
        return work.state()

    @app.get(f"/{token}/api/points/<int:index>")
    def picture(index: int) -> Response:
        return Response(work.picture(require_point(index)), mimetype="image/png")

    @app.post(f"/{token}/api/points/<int:index>")
    def answer(index: int) -> dict[str, Any]:
        given = request.get_json()
        if type(given) is not int or given not in (OPEN, UNSURE, *range(len(work.found.names))):
            raise AhnsegError("an answer must be the number of a class")
        work.answer(require_point(index), given)
        return work.state()

    return app


@contextmanager
def serving_points(work: PointWork, port: int = 0) -> Iterator[tuple[BaseWSGIServer, str]]:
    """Listen, and yield the server and the page's address."""
    with listen(port) as listener, open_server(listener, partial(create_app, work)) as served:
        yield served
