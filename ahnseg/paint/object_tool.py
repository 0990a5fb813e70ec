"""The page's Object tool: SAM 2 embeds the view, and then turns clicks into an outline."""

import io
import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import PIL.Image
from scipy import ndimage
from tqdm import tqdm

from ahnseg.backbones import weights
from ahnseg.backbones.sam import MASK_SIDE, SAM_TINY, Prompt, Sam
from ahnseg.errors import AhnsegError, describe_unexpected, spelling_as_here
from ahnseg.io.lazy import Box
from ahnseg.labels.brush import is_coordinate
from ahnseg.labels.edits import Outline

MOST_CLICKS = 60
# A piece or a hole that holds no click is noise if it has less than this share of the object.
_SPECK = 0.03


@dataclass(frozen=True)
class Clicks:
    """What the user has said of one object, in the image's pixels.

    Each of the `points` is (x, y, whether it is inside). Any `box` is (left, top, right, bottom).
    """

    points: tuple[tuple[float, float, bool], ...] = ()
    box: tuple[float, ...] = ()


def clicks_from_json(record: dict[str, Any]) -> Clicks:
    points, box = record.get("points", []), record.get("box") or []

    def are_numbers(given: Any, *counts: int) -> bool:
        return isinstance(given, list) and len(given) in counts and all(map(is_coordinate, given))

    if not (isinstance(points, list) and all(are_numbers(point, 3) for point in points)):
        raise AhnsegError("a click must be its x, its y and whether it is inside the object")
    if not are_numbers(box, 0, 4) or not (box or points):
        raise AhnsegError("an outline needs a click, or a box of four numbers")
    if len(points) > MOST_CLICKS:
        raise AhnsegError(
            f"an object takes up to {MOST_CLICKS} clicks; keep it, and paint the rest"
        )
    return Clicks(tuple((x, y, bool(inside)) for x, y, inside in points), tuple(box))


class SamLoader:
    """Loads SAM in the background when it is first wanted, and says how far that has come."""

    def __init__(self, folder: str | None) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._status: dict[str, Any] = {"stage": "unused"}
        self._sam: Sam | None = None

    def start(self) -> None:
        """Start loading, or try again after a failure."""
        with self._lock:
            if self._status["stage"] in ("unused", "failed"):
                self._status = {"stage": "loading"}
                # A download must not hold the program up when the user has finished.
                threading.Thread(target=spelling_as_here(self._load), daemon=True).start()

    def status(self) -> dict[str, Any]:
        """Return the `stage`, with any `share` that is downloaded, or the `error`."""
        return self._status

    def require(self) -> Sam:
        if not self._sam:
            raise AhnsegError("SAM 2 is not loaded yet; choose the Object tool, and wait for it")
        return self._sam

    def _load(self) -> None:
        try:
            if not (self._folder or weights.cached_path(SAM_TINY).exists()):
                weights.download_weights(SAM_TINY, self._progress_bar())
                self._status = {"stage": "loading"}
            self._sam = weights.load_sam(self._folder)
            self._status = {"stage": "ready"}
        except Exception as error:  # the page must hear of any failure, or it would wait for ever
            said = str(error) if isinstance(error, AhnsegError) else describe_unexpected(error)
            self._status = {"stage": "failed", "error": said}

    def _progress_bar(self) -> type:
        loader = self

        class Bar(tqdm):
            def __init__(self, **options: Any) -> None:
                super().__init__(**options | {"file": io.StringIO(), "disable": False})

            def update(self, n: float | None = 1) -> None:
                super().update(n)
                # The hub may keep two bars, of which the one that is further on counts.
                share = max(self.n / (self.total or np.inf), loader._status.get("share", 0))
                loader._status = {"stage": "downloading", "share": min(share, 1)}

        return Bar


class EmbeddedView:
    """A `box` of the image that SAM has seen, as the picture `rgb`. Any thread may use it."""

    def __init__(self, sam: Sam, rgb: np.ndarray, box: Box) -> None:
        self._sam, self._embedding = sam, sam.embed(rgb)
        self._corner = np.array([box[0].start, box[1].start])
        self._logits = lru_cache(MOST_CLICKS + 1)(self._decode)

    def propose(self, clicks: Clicks) -> Outline | None:
        """Outline what the clicks point at, or return None if that is nothing."""
        cell = np.divide(self._embedding.shape, MASK_SIDE)
        clicked = np.array([self._in_view(x, y) for x, y, _ in clicks.points]).reshape(-1, 2)
        cells = ((clicked + 0.5) / cell).astype(int).clip(0, MASK_SIDE - 1)
        logits = _without_specks(self._logits(clicks), cells)
        if not (found := ndimage.find_objects((logits > 0).astype(np.uint8))):
            return None
        # Only the object's own box is enlarged, as the view may have millions of pixels.
        ends = np.array([[side.start - 1, side.stop + 1] for side in found[0]]).T.clip(0, MASK_SIDE)
        first, last = np.floor(ends[0] * cell), np.ceil(ends[1] * cell - 1e-6)
        source = np.minimum([*(first / cell)[::-1], *(last / cell)[::-1]], MASK_SIDE).tolist()
        size = (last - first).astype(int)[::-1].tolist()
        large = PIL.Image.fromarray(logits).resize(size, PIL.Image.Resampling.BICUBIC, source)
        if not (inside := np.asarray(large) > 0).any():
            return None
        return Outline.of(0, inside, *(first + self._corner).astype(int).tolist())

    def _decode(self, clicks: Clicks) -> np.ndarray:
        """Answer the last click. It corrects the answer to the ones before, as SAM was trained."""
        embedding, before = self._embedding, replace(clicks, points=clicks.points[:-1])
        is_first = len(clicks.points) + bool(clicks.box) == 1
        if not is_first:
            embedding = self._sam.with_mask(embedding, self._logits(before))
        inside, outside = (
            tuple(self._in_view(x, y) for x, y, own in clicks.points if own == wanted)
            for wanted in (True, False)
        )
        box = tuple(self._in_view(*clicks.box[n : n + 2]) for n in range(0, len(clicks.box), 2))
        logits, qualities = self._sam.find_masks(embedding, Prompt(inside, outside, box))
        # One click alone may mean a part or the whole, so the best of the rival answers is taken.
        return np.asarray(logits[1 + qualities[1:].argmax() if is_first and not box else 0])

    def _in_view(self, x: float, y: float) -> tuple[float, float]:
        """Return a point as the view's (row, column), with whole numbers at pixels' middles."""
        row, column = np.clip((y, x) - self._corner, 0, self._embedding.shape) - 0.5
        return float(row), float(column)


def _without_specks(logits: np.ndarray, clicked: np.ndarray) -> np.ndarray:
    """Turn small pieces off and fill small holes, unless they hold one of the `clicked` cells."""
    least = _SPECK * np.count_nonzero(logits > 0)
    for sign in (1, -1):
        pieces = ndimage.label(sign * logits > 0, np.ones((3, 3)))[0]
        is_speck = np.bincount(pieces.ravel()) < least
        is_speck[[0, *pieces[tuple(clicked.T)]]] = False
        logits = np.where(is_speck[pieces], -logits, logits)
    return logits
