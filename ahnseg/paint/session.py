"""A painting session: compute each result when it is asked for, and features ahead of time."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from ahnseg.datasets.paint_folder import Sheet
from ahnseg.datasets.painted import read_accepted
from ahnseg.errors import AhnsegError, spelling_as_here
from ahnseg.image.classes import VOID
from ahnseg.image.image import Image
from ahnseg.labels.brush import Stroke
from ahnseg.paint.canvas import Canvas, ModelLabels, Tools, prepare_canvas, volume_answer
from ahnseg.paint.display import Look, Pictures, Tile
from ahnseg.paint.priors import (
    ImageSamples,
    Prior,
    SampleCache,
    from_mask,
    from_others,
    join_samples,
)
from ahnseg.paint.project import Outdated, Project
from ahnseg.paint.result import Result, draw_samples

# The sheet on show, the one before it and the next.
_KEPT = 3
Value = TypeVar("Value")


class _Recent(Generic[Value]):
    """The last few things that were asked for. Each is computed once, in the background."""

    def __init__(self, threads: int) -> None:
        # Lasting threads reuse their memory, which a new thread for each request would not.
        self.threads, self._lock = ThreadPoolExecutor(threads), threading.Lock()
        self._futures: OrderedDict[Hashable, Future[Value]] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[..., Value], *arguments: Any) -> Future[Value]:
        with self._lock:
            future = self._futures.pop(key, None)
            if future is None or (future.done() and future.exception()):
                future = self.threads.submit(spelling_as_here(compute), *arguments)
            self._futures[key] = future
            if len(self._futures) > _KEPT:
                self._futures.popitem(last=False)[1].cancel()
        return future

    def wait(self, key: Hashable, compute: Callable[..., Value], *arguments: Any) -> Value:
        while True:
            with suppress(CancelledError):  # several others were asked for since
                return self.get(key, compute, *arguments).result()

    def ready(self) -> dict[Hashable, Value]:
        with self._lock:
            futures = self._futures.items()
            return {key: f.result() for key, f in futures if f.done() and not f.exception()}


class Session:
    """Computes the page's results. Any thread may call any method."""

    def __init__(self, project: Project, tools: Tools) -> None:
        if tools.model:
            numbers = np.full(VOID + 1, VOID, np.uint8)
            numbers[: len(tools.model.classes)] = project.palette.models[tools.model.fingerprint]
            tools = replace(tools, model_numbers=numbers)
        self.project, self.tools = project, tools
        self._sample_cache = SampleCache(project.folder.root / ".lessons")
        self._damaged: set[Path] = set()
        self._images: _Recent[tuple[Image, Pictures]] = _Recent(threads=2)
        self._volume_answers: _Recent[ModelLabels | None] = _Recent(threads=1)
        self._canvases: _Recent[Canvas] = _Recent(threads=2)
        self._results: _Recent[Result | None] = _Recent(threads=1)
        self._start: tuple[Hashable, Prior] = None, Prior()
        self._painter, self._tilers = ThreadPoolExecutor(1), ThreadPoolExecutor(2)

    def close(self) -> None:
        recents = self._images, self._volume_answers, self._canvases, self._results
        for threads in (self._painter, self._tilers, *(each.threads for each in recents)):
            threads.shutdown(wait=False, cancel_futures=True)

    def warm_up(self) -> None:
        """Load the compiled kernels while the browser starts, so the first stroke need not wait."""

        def label_made_up_image() -> None:
            image = np.random.default_rng(0).integers(256, size=(48, 48, 3), dtype=np.uint8)
            canvas = prepare_canvas(Image.of(image), Tools(self.tools.config, dinov2=None))
            strokes = [Stroke(label, size=4, points=((12 + 24 * label, 24),)) for label in (0, 1)]
            Result(canvas, Prior(), strokes, self.tools.config).mask()

        self._tilers.submit(label_made_up_image)

    def image_state(self, name: Path) -> str:
        return "damaged" if name in self._damaged else self.project.image_state(name)

    def opened(self, name: Path) -> tuple[Image, Pictures]:
        """Return an image and its displays. It does not wait for the features."""
        return self._images.wait(name, self._open, name)

    def slices(self, name: Path) -> int:
        if name not in self.project.slices:
            self.opened(name)
        return self.project.slices[name]

    def picture(self, sheet: Sheet, look: Look, tile: Tile | None) -> bytes:
        jpeg = spelling_as_here(self.opened(sheet.name)[1].jpeg)
        return bytes(self._painter.submit(jpeg, look, sheet.slice, tile).result())

    def prepare(self, sheet: Sheet) -> None:
        self._canvases.get(sheet, self._canvas, sheet)

    def result(self, sheet: Sheet, revision: int) -> Result | None:
        """Return a sheet's result, or None while there is nothing to show.

        Raises Outdated if there is a later revision.
        """
        self.project.history_at(sheet, revision)
        canvas = self._canvases.wait(sheet, self._canvas, sheet)
        inputs = self._inputs(sheet, revision)
        result = self._results.wait(inputs, self._result, sheet, revision, canvas)
        if following := self._after(sheet):
            self.prepare(following)
        return result

    def shown(self, token: str) -> Result:
        for result in self._results.ready().values():
            if result and result.token == token:
                return result
        raise Outdated

    def tile(self, token: str, row: int, column: int) -> np.ndarray:
        return self._tilers.submit(self.shown(token).tile, row, column).result()

    def accept(self, sheet: Sheet, revision: int, token: str) -> None:
        """Store the result that the page shows, unless the work now calls for another."""
        result = self.shown(token)
        for future in [self._tilers.submit(result.tile, *tile) for tile in result.tiles]:
            future.result()
        with self.project.lock:
            if self._results.ready().get(self._inputs(sheet, revision)) is not result:
                raise Outdated
            self.project.accept(sheet, revision, result.mask())

    def _open(self, name: Path) -> tuple[Image, Pictures]:
        path = self.project.image_file(name)
        self._damaged.discard(name)
        try:
            image = self.tools.read(path)
        except AhnsegError:
            self._damaged.add(name)
            raise
        self.project.slices[name] = image.shape[0] if image.grid.is_stack else 1
        return image, Pictures(path, image, self.tools)

    def _canvas(self, sheet: Sheet) -> Canvas:
        image, model, answer = self.opened(sheet.name)[0], self.tools.model, None
        if not image.grid.is_stack:
            return prepare_canvas(replace(image, values=np.asarray(image.values)), self.tools)
        if model and model.preprocessing.is_volume:  # which reads the slices on either side too
            path = self.project.image_file(sheet.name)
            whole = self._volume_answers.wait(sheet.name, volume_answer, path, self.tools)
            answer = whole and ModelLabels(whole.labels[sheet.slice], whole.confidence[sheet.slice])
        return prepare_canvas(image.slice(sheet.slice), self.tools, answer)

    def _after(self, sheet: Sheet) -> Sheet | None:
        if sheet.slice + 1 < self.slices(sheet.name):
            return Sheet(sheet.name, sheet.slice + 1)
        names = [image.stored_as for image in self.project.images]
        return Sheet(names[names.index(sheet.name) + 1]) if sheet.name != names[-1] else None

    def _inputs(self, sheet: Sheet, revision: int) -> Hashable:
        """Return all that a sheet's result depends on."""
        with self.project.lock:
            self.project.history_at(sheet, revision)
            own = self.project.versions().get(sheet)
            return own, self._start_inputs(sheet)

    def _start_inputs(self, sheet: Sheet) -> Hashable:
        versions, merge_table = (
            self.project.versions(),
            self.project.palette.merge_table().tobytes(),
        )
        own = versions.pop(sheet, None)
        return sheet, merge_table, own if self.project.mask(sheet) else frozenset(versions.items())

    def _work(self, sheet: Sheet, canvas: Canvas) -> tuple[np.ndarray | None, tuple[Stroke, ...]]:
        """Return a sheet's accepted mask, and the strokes that came after that."""
        project = self.project
        with project.lock:
            strokes, file = project.unsettled(sheet, project.history(sheet)), project.mask(sheet)
            mask = read_accepted(file, project.palette, canvas.image.shape) if file else None
            return mask, project.palette.in_force(strokes)

    def _result(self, sheet: Sheet, revision: int, canvas: Canvas) -> Result | None:
        with self.project.lock:
            self.project.history_at(sheet, revision)
            (mask, strokes), inputs = self._work(sheet, canvas), self._start_inputs(sheet)
        if mask is not None:
            self._start = inputs, from_mask(mask)
        elif self._start[0] != inputs:
            samples = self._samples_for(sheet, canvas)
            self._start = inputs, from_others(canvas, self.project.palette.merge_table(), samples)
        result = Result(canvas, self._start[1], strokes, self.tools.config)
        return None if result.is_empty else result

    def _samples_for(self, sheet: Sheet, canvas: Canvas) -> ImageSamples | None:
        """Gather the other sheets' samples. An image of other bands has other features."""
        width = canvas.features.at(np.zeros(1, int)).shape[1]
        others = [(each, key) for each, key in self.project.versions().items() if each != sheet]
        cached_samples = [self._samples(*other) for other in sorted(others, key=str)]
        return join_samples(
            each for each in cached_samples if each and each.features.shape[1] == width
        )

    def _samples(self, sheet: Sheet, version: str) -> ImageSamples | None:
        """Return a sheet's cached samples.

        None if the sheet cannot be read, which is said when it is opened.
        """
        palette = self.project.palette
        name = sheet.name / str(sheet.slice)
        key = f"{self.tools.identity} {version} {sorted(palette.removed.items())}"
        if samples := self._sample_cache.find(name, key):
            return samples
        with suppress(AhnsegError):
            if sheet.slice < self.slices(sheet.name):
                canvas = self._canvases.ready().get(sheet) or self._canvas(sheet)
                work = self._work(sheet, canvas)
                self._sample_cache.add(
                    name, key, draw_samples(canvas, *work, palette.merge_table(), self.tools)
                )
        return self._sample_cache.find(name, key)
