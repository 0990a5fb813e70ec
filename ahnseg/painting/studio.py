"""Computing each result when it is wanted, and the next photo's features before they are."""

import threading
from collections import OrderedDict
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ahnseg.datasets.paint_folder import History
from ahnseg.datasets.painted import read_accepted
from ahnseg.errors import AhnsegError, about, spelling_as_here
from ahnseg.files.reading import Source
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.scaling import resize_nearest
from ahnseg.painting.beliefs import own_lesson
from ahnseg.painting.canvas import Canvas, Tools, browser_picture, prepare_canvas
from ahnseg.painting.labelling import Preview, first_preview, full_mask, preview, rehearse
from ahnseg.painting.lessons import Lesson, Lessons, joined
from ahnseg.painting.project import Outdated, Project

# The photo on show, the one before it and the next.
_CANVASES_KEPT = 3


class Studio:
    """Any thread may call any method. Results are computed one at a time, in one thread."""

    def __init__(self, project: Project, tools: Tools) -> None:
        if tools.model:
            numbers = np.full(VOID + 1, VOID, np.uint8)
            numbers[: len(tools.model.classes)] = project.palette.models[tools.model.fingerprint]
            tools = replace(tools, model_numbers=numbers)
        self.project, self._tools = project, tools
        self._lessons = Lessons(project.folder.root / ".lessons")
        self._canvases: OrderedDict[int, Future[Canvas]] = OrderedDict()
        # The last previews before and after a photo's own strokes, each with its inputs.
        self._first: tuple[object, Preview | None] = None, None
        self._latest: tuple[object, Preview | None] = None, None
        self._lock = threading.Lock()
        # Lasting threads reuse their memory, which a new thread for each request would not.
        self._reader, self._labeller = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._preparers = ThreadPoolExecutor(2)

    def close(self) -> None:
        for threads in (self._reader, self._labeller, self._preparers):
            threads.shutdown(wait=False, cancel_futures=True)

    def warm_up(self) -> None:
        """Load the compiled kernels while the browser starts, so the first stroke need not wait."""
        self._labeller.submit(rehearse, self._tools)

    def prepare(self, photo: int) -> Future[Canvas]:
        with self._lock:
            future = self._canvases.pop(photo, None)
            if future is None or (future.done() and future.exception()):
                path = self.project.photo_file(photo)
                future = self._preparers.submit(spelling_as_here(prepare_canvas), path, self._tools)
            self._canvases[photo] = future
            if len(self._canvases) > _CANVASES_KEPT:
                self._canvases.popitem(last=False)[1].cancel()
        return future

    def picture(self, photo: int) -> tuple[bytes, tuple[int, ...]]:
        """A JPEG to show, and the photo's own shape. It does not wait for the features."""

        def read() -> tuple[bytes, tuple[int, ...]]:
            pixels = self._tools.shown(self.project.photo_file(photo))
            return browser_picture(pixels), pixels.shape

        return self._reader.submit(read).result()

    def overlay(self, photo: int, revision: int) -> np.ndarray | None:
        """The class numbers to show, or None while fewer than two classes are known.

        Raises Outdated, and stops computing, once the photo has a later revision.
        """
        self.project.history_at(photo, revision)
        canvas = self._canvas(photo)
        labels = self._labeller.submit(
            spelling_as_here(self._overlay), photo, revision, canvas
        ).result()
        if photo + 1 < len(self.project.photos):
            self.prepare(photo + 1)
        return labels

    def accept(self, photo: int, revision: int) -> None:
        self._labeller.submit(
            spelling_as_here(self._accept), photo, revision, self._canvas(photo)
        ).result()

    def _canvas(self, photo: int) -> Canvas:
        try:
            return self.prepare(photo).result()
        except CancelledError:  # several other photos were opened since
            raise Outdated from None

    def _overlay(self, photo: int, revision: int, canvas: Canvas) -> np.ndarray | None:
        history = self.project.history_at(photo, revision)
        if self.project.state_of(photo, history) == "accepted":
            file, classes = Source(self.project.mask_file(photo)), self.project.palette.table()
            mask = read_accepted(file, classes, canvas.shape)
            return resize_nearest(mask, canvas.overlay_photo.shape)
        shown = self._preview(photo, history, canvas)
        return shown.labels if shown else None

    def _accept(self, photo: int, revision: int, canvas: Canvas) -> None:
        history, path = self.project.history_at(photo, revision), self.project.photo_file(photo)
        with about(path):
            if not (shown := self._preview(photo, history, canvas)):
                raise AhnsegError("has no result yet; paint two classes first")
            decoded = self._tools.read(path)
            mask = full_mask(decoded, canvas, history.strokes, shown, self._tools.config)
        self.project.accept(photo, revision, mask)

    def _preview(self, photo: int, history: History, canvas: Canvas) -> Preview | None:
        def checkpoint() -> None:
            self.project.history_at(photo, history.revision)

        teachers = {n: key for n, key in dict(self.project.stroke_digests).items() if n != photo}
        config, inputs = self._tools.config, (photo, teachers)
        if self._latest[0] == (inputs, history.digest()):
            return self._latest[1]
        lessons = (self._lesson(n, teachers[n]) for n in sorted(teachers))
        width = canvas.appearance.pixels.width  # an image of other bands has other features
        lesson = joined(each for each in lessons if each and each.features.shape[1] == width)
        if self._first[0] != inputs:
            self._first = inputs, first_preview(canvas, lesson, config)
        checkpoint()
        shown = preview(canvas, history.strokes, lesson, self._first[1], config, checkpoint)
        self._latest = (inputs, history.digest()), shown
        return shown

    def _lesson(self, photo: int, strokes_digest: str) -> Lesson | None:
        """None if the photo cannot be read, which is said when it is opened."""
        name, key = self.project.photos[photo].name, f"{self._tools.identity} {strokes_digest}"
        if lesson := self._lessons.find(name, key):
            return lesson
        with self._lock:
            ready = self._canvases.get(photo)
        with suppress(AhnsegError):
            if ready and ready.done():
                canvas = ready.result()
            else:
                canvas = prepare_canvas(self.project.photo_file(photo), self._tools)
            strokes = self.project.history(photo).strokes
            self._lessons.add(name, key, own_lesson(canvas, strokes))
        return self._lessons.find(name, key)
