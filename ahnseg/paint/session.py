"""A painting session: compute each result when it is asked for, and features ahead of time."""

from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ahnseg.datasets.accepted import SheetLabels, encode_accepted, find_accepted, read_accepted
from ahnseg.datasets.paint_folder import History, Palette, Sheet
from ahnseg.errors import AhnsegError, error_context, param, spelling_as_here
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID
from ahnseg.image.image import Image
from ahnseg.image.label_maps import look_up
from ahnseg.io.lazy import Box
from ahnseg.labels.brush import Stroke
from ahnseg.labels.edits import Edit
from ahnseg.paint.canvas import Canvas, ModelLabels, Tools, prepare_canvas, volume_answer
from ahnseg.paint.display import Look, Pictures, Tile
from ahnseg.paint.object_tool import EmbeddedView, SamLoader
from ahnseg.paint.objects import edges_in
from ahnseg.paint.priors import (
    ImageSamples,
    Prior,
    SampleCache,
    from_mask,
    from_others,
    join_samples,
)
from ahnseg.paint.project import Outdated, Project
from ahnseg.paint.recent import Recent
from ahnseg.paint.result import Result, draw_samples
from ahnseg.paint.tiles import box_of_tile


class Session:
    """Computes the page's results. Any thread may call any method.

    What is computed from an image is kept by its edition, as its file may be overwritten.
    """

    def __init__(self, project: Project, tools: Tools) -> None:
        if tools.model:
            numbers = np.full(VOID + 1, VOID, np.uint8)
            numbers[: len(tools.model.classes)] = project.palette.models[tools.model.fingerprint]
            tools = replace(tools, model_numbers=numbers)
        self.project, self.tools, self.sam = project, tools, SamLoader(tools.config.sam_folder)
        self._sample_cache = SampleCache(project.folder.root / ".lessons")
        self._damaged: set[Path] = set()
        self._images: Recent[tuple[Image, Pictures]] = Recent(threads=2)
        self._volume_answers: Recent[ModelLabels | None] = Recent(threads=1)
        self._canvases: Recent[Canvas] = Recent(threads=2)
        self._results: Recent[Result | None] = Recent(threads=1)
        # Embedding has a thread of its own, so that no stroke waits for it.
        self._views: Recent[EmbeddedView] = Recent(threads=1)
        self._start: tuple[Hashable, Prior] = None, Prior()
        self._painter, self._tilers = ThreadPoolExecutor(1), ThreadPoolExecutor(2)

    def close(self) -> None:
        recents = self._images, self._volume_answers, self._canvases, self._results, self._views
        for threads in (self._painter, self._tilers, *(each.threads for each in recents)):
            threads.shutdown(wait=False, cancel_futures=True)

    def adopt_reading(self) -> None:
        """Store the options for reading images, unless the work would then lie on other pixels."""
        project, reading = self.project, self.tools.reading
        stored = project.palette.reading
        for name, history in project.painted_as.items():
            if history.shape and reading.get("series") != stored.get("series"):
                raise AhnsegError(
                    f"{project.folder.root}: was painted on another series; leave "
                    f"{param('series')} out, or give -o a new folder"
                )
            # Earlier formats did not store the options.
            if reading != stored or (not history.shape and (history.slices or 1) > 1):
                self.opened(name)
        project.set_reading(reading)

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
        edition = self.project.edition(name)
        return self._images.wait((name, edition), self._open, name, edition)

    def grid(self, name: Path) -> Grid:
        """Return an image's grid. The image is read only if it has not been yet."""
        edition, grid = self.project.opened.get(name, ("", None))
        return grid if grid and edition == self.project.edition(name) else self.opened(name)[0].grid

    def slices(self, name: Path) -> int:
        return grid.shape[0] if (grid := self.grid(name)).is_stack else 1

    def picture(self, sheet: Sheet, look: Look, tile: Tile | None) -> bytes:
        jpeg = spelling_as_here(self.opened(sheet.name)[1].jpeg)
        return bytes(self._painter.submit(jpeg, look, sheet.slice, tile).result())

    def embedded(self, sheet: Sheet, look: Look, box: Box) -> EmbeddedView:
        """Return a box of the picture, as SAM sees it. Each is embedded once."""

        def embed() -> EmbeddedView:
            sam, crop = self.sam.require(), spelling_as_here(self.opened(sheet.name)[1].crop)
            return EmbeddedView(
                sam, self._painter.submit(crop, look, sheet.slice, box).result(), box
            )

        return self._views.wait((self._key(sheet), look, repr(box)), embed)

    def prepare(self, sheet: Sheet) -> None:
        self._canvases.get(self._key(sheet), self._canvas, sheet)

    def result(self, sheet: Sheet, revision: int) -> Result | None:
        """Return a sheet's result, or None while there is nothing to show.

        Raises Outdated if there is a later revision.
        """
        self.project.history_at(sheet, revision)
        key = self._key(sheet)
        canvas = self._canvases.wait(key, self._canvas, sheet)
        inputs = self._inputs(key, revision)
        result = self._results.wait(inputs, self._result, key, revision, canvas)
        if following := self._after(sheet):
            self.prepare(following)
        return result

    def shown(self, token: str) -> Result:
        for result in self._results.ready().values():
            if result and result.token == token:
                return result
        raise Outdated

    def tile(self, token: str, row: int, column: int) -> np.ndarray:
        """Return a tile's labels, and below them the edges of any objects."""
        result = self.shown(token)
        labels = self.merged(self._tilers.submit(result.tile, row, column).result())
        box = box_of_tile(row, column, result.canvas.image.shape)
        return np.vstack([labels, edges_in(result.objects, box)]) if result.objects else labels

    def merged(self, labels: np.ndarray) -> np.ndarray:
        """Apply the merges to a result's labels. They come last, so that they can be undone."""
        return np.asarray(self.project.palette.merge_table()[labels])

    def accept(self, sheet: Sheet, revision: int, token: str) -> None:
        """Store the result that the page shows, unless the work now calls for another."""
        result, palette = self.shown(token), self.project.palette
        whole = self._finish(result)
        shown = replace(whole, labels=look_up(palette.merge_table(), whole.labels))
        if gone := list(palette.unmerged().removed):
            restored = replace(palette, removed={})
            mask, edits = self._work(sheet, result.canvas, restored)
            start = self._prior(sheet, result.canvas, mask, restored)
            other = Result(result.canvas, start, edits, self.tools.config, palette.in_use)
            whole = self._finish(other) if other.may_show(gone) else whole
        contents = encode_accepted(shown, whole, palette)
        with self.project.lock:
            if self._results.ready().get(self._inputs(self._key(sheet), revision)) is not result:
                raise Outdated
            self.project.accept(sheet, revision, contents)

    def _finish(self, result: Result) -> SheetLabels:
        for future in [self._tilers.submit(result.tile, *tile) for tile in result.tiles]:
            future.result()
        return SheetLabels(result.mask(), result.objects)

    def _key(self, sheet: Sheet) -> tuple[Sheet, str]:
        return sheet, self.project.edition(sheet.name)

    def _tools_for(self, name: Path) -> Tools:
        history = self.project.painted_as.get(name, History())
        return replace(self.tools, bands=history.as_painted(self.tools.bands))

    def _open(self, name: Path, edition: str) -> tuple[Image, Pictures]:
        path, tools = self.project.image_file(name), self._tools_for(name)
        self._damaged.discard(name)
        try:
            image = tools.read(path)
            with error_context(path):
                self.project.painted_as.get(name, History()).require_fit(image.grid)
        except AhnsegError:
            self._damaged.add(name)
            raise
        self.project.opened[name] = edition, image.grid
        return image, Pictures(path, image, tools)

    def _canvas(self, sheet: Sheet) -> Canvas:
        name = sheet.name
        image, model, answer = self.opened(name)[0], self.tools.model, None
        if not image.grid.is_stack:
            return prepare_canvas(replace(image, values=np.asarray(image.values)), self.tools)
        if model and model.preprocessing.is_volume:  # which reads the slices on either side too
            key, path = self._key(Sheet(name)), self.project.image_file(name)
            whole = self._volume_answers.wait(key, volume_answer, path, self._tools_for(name))
            answer = whole and whole.of_slice(sheet.slice)
        return prepare_canvas(image.slice(sheet.slice), self.tools, answer)

    def _after(self, sheet: Sheet) -> Sheet | None:
        if sheet.slice + 1 < self.slices(sheet.name):
            return Sheet(sheet.name, sheet.slice + 1)
        names = [image.stored_as for image in self.project.images]
        return Sheet(names[names.index(sheet.name) + 1]) if sheet.name != names[-1] else None

    def _inputs(self, key: tuple[Sheet, str], revision: int) -> Hashable:
        """Return all that a sheet's result depends on."""
        with self.project.lock:
            self.project.history_at(key[0], revision)
            return self.project.versions().get(key[0]), self._start_inputs(key)

    def _start_inputs(self, key: tuple[Sheet, str]) -> Hashable:
        versions, palette = self.project.versions(), self.project.palette
        own = versions.pop(key[0], None)
        others = own if self.project.mask(key[0]) else frozenset(versions.items())
        return key, palette.merge_table().tobytes(), others

    def _work(
        self, sheet: Sheet, canvas: Canvas, palette: Palette
    ) -> tuple[SheetLabels | None, tuple[Edit, ...]]:
        """Return what was accepted on a sheet, and the edits that came after that."""
        project = self.project
        with project.lock:
            edits = project.unsettled(sheet, project.history(sheet))
            files = find_accepted(project.folder, sheet)
            mask = read_accepted(files, palette, canvas.image.shape) if files else None
            return mask, palette.in_force(edits)

    def _result(self, key: tuple[Sheet, str], revision: int, canvas: Canvas) -> Result | None:
        with self.project.lock:
            sheet, palette = key[0], self.project.palette
            self.project.history_at(sheet, revision)
            mask, edits = self._work(sheet, canvas, palette.unmerged())
            inputs = self._start_inputs(key)
        if mask or self._start[0] != inputs:
            self._start = inputs, self._prior(sheet, canvas, mask, palette.unmerged())
        result = Result(canvas, self._start[1], edits, self.tools.config, palette.in_use)
        return None if result.is_empty else result

    def _prior(
        self, sheet: Sheet, canvas: Canvas, mask: SheetLabels | None, palette: Palette
    ) -> Prior:
        """Start from the mask, or else from any model and the other sheets' samples."""
        if mask:
            return from_mask(mask)
        width, merge_table = canvas.features.at(np.zeros(1, int)).shape[1], palette.merge_table()
        others = [(each, key) for each, key in self.project.versions().items() if each != sheet]
        cached = [self._samples(*other) for other in sorted(others, key=str)]
        # An image of other bands has other features.
        fitting = (each for each in cached if each and each.features.shape[1] == width)
        return from_others(
            canvas, merge_table, join_samples(s.merged(merge_table) for s in fitting)
        )

    def _samples(self, sheet: Sheet, version: str) -> ImageSamples | None:
        """Return a sheet's cached samples, as they would be with no class removed.

        None if the sheet cannot be read, which is said when it is opened.
        """
        name, key = sheet.name / str(sheet.slice), f"{self.tools.identity} {version}"
        if samples := self._sample_cache.find(name, key):
            return samples
        with suppress(AhnsegError):
            if sheet.slice < self.slices(sheet.name):
                canvas = self._canvases.ready().get(self._key(sheet)) or self._canvas(sheet)
                mask, edits = self._work(sheet, canvas, replace(self.project.palette, removed={}))
                samples = draw_samples(canvas, mask.labels if mask else None, edits, self.tools)
                self._sample_cache.add(name, key, samples)
        return self._sample_cache.find(name, key)
