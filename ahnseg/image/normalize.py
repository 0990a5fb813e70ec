"""Normalize 16-bit, float and many-band images: contrast limits, and principal components."""

from dataclasses import dataclass

import numpy as np

from ahnseg.image.bands import Names, find_by_name
from ahnseg.image.colour import to_lab
from ahnseg.io.lazy import row_blocks
from ahnseg.io.raster import COLOURS

# A value is an outlier if it lies this many times the others' range beyond them.
_FAR = 4
_CLIPPED_PERCENT = 0.1
# Values that all lie above this share of their greatest sit on an offset.
_OFFSET = 0.75
_OUTLYING_PERCENT = 0.5
# In ranges, beyond each end: what counts in finding the axes, and what is kept at all.
_SLACK_FOR_AXES, _SLACK = 1, 1000
_MOST_COMPONENTS = 16
# Shares of a band's deviation and of the first component's, below which nothing is amplified.
_LEAST_GRAIN, _LEAST_DEVIATION = 0.3, 0.003
_RANKED, _KNOTS = 3, 17
_GREYS_A_DEVIATION, _LAB_A_DEVIATION, _LAB_BEYOND = 45, 17, 10
# In deviations. Further out, a component is compressed.
_LINEAR_UP_TO = 4
# The first component shows as lightness, and the next two as hues.
_GREY_AND_HUES = np.array([[1, 1, 1], [1, -1, 0], [0.6, 0.6, -1.2]])
# A guide shows a band's range between these grey levels, so that the values beyond it show too.
_DARK, _LIGHT = 10, 210
# In ranges: the span of a quarter of the values, if they crowd; and how far off 0 may be black.
_CROWDED, _FARTHEST_BLACK = 0.02, 1.5


@dataclass(frozen=True)
class ContrastLimits:
    """The values that are shown as `black` and as `white`, for integer or `floating` images."""

    black: float
    white: float
    floating: bool = False

    def to_bytes(self, values: np.ndarray) -> np.ndarray:
        # Whole numbers are cut into equal steps, which for 16 bits takes the high byte.
        span = self.white - self.black
        gain, lift = (255 / span, 0.5) if self.floating else (256 / (span + 1), 0)
        wide = "f4" if values.itemsize <= 2 else "f8"
        result = np.empty(values.shape, np.uint8)
        for rows in row_blocks(values):
            result[rows] = np.clip((values[rows].astype(wide) - self.black) * gain + lift, 0, 255)
        return result

    def clipped_share(self, values: np.ndarray) -> float:
        slack = 0.05 * (self.white - self.black)
        below = np.count_nonzero(values < self.black - slack)
        return float(below + np.count_nonzero(values > self.white + slack)) / values.size


def span_of(sample: np.ndarray, least: float, greatest: float) -> ContrastLimits:
    """Return the range from the `least` to the `greatest` value, unless those are outliers."""
    low, high = np.percentile(sample, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
    reach = _FAR * (high - low)
    if reach and not low - reach <= least <= greatest <= high + reach:
        near = sample[(sample >= low - reach) & (sample <= high + reach)]
        least, greatest = near.min(), near.max()
    return ContrastLimits(float(least), float(greatest), sample.dtype.kind == "f")


def choose_limits(span: ContrastLimits) -> ContrastLimits:
    """Choose contrast limits that span the bits in use.

    Values that suit no usual scale are stretched over their span.
    """
    low, high, floating = span.black, span.white, span.floating
    odd = floating and (0 < high < 1 / 16 or 1.5 < high < 32 or high > 2**16)
    on_offset = low > _OFFSET * high and high > 255
    if (odd or on_offset or low < -0.1 * high) and high > low:
        return span
    if floating and high <= 1.5:
        return ContrastLimits(0, 1, floating=True)
    bits = max(int(high).bit_length(), 8)
    return ContrastLimits(0, 2 ** (bits + bits % 2) - 1, floating)


@dataclass(frozen=True)
class Ranges:
    """The range of each band's values, without their outliers."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, sample: np.ndarray) -> "Ranges":
        """Measure the ranges of (pixels, bands) values."""
        low, high = np.transpose([_range(band) for band in np.sort(sample.T.astype(np.float64))])
        return cls(low, high)

    def as_bytes(self, values: np.ndarray, _: object = None) -> np.ndarray:
        """Stretch each band over its range, from 0 to 255. This suits `map_blocks`."""
        return np.asarray(np.rint(255 * np.clip(np.nan_to_num(self.scaled(values)), 0, 1)))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Scale values to float32, in which each range is from 0 to 1."""
        wide = np.result_type(values.dtype, np.float32)
        scaled = values.astype(wide) - self.low.astype(wide)
        with np.errstate(over="ignore"):
            scaled *= (1 / (self.high - self.low)).astype(wide)
        return np.clip(scaled, -_SLACK, _SLACK, out=scaled).astype(np.float32, copy=False)


def _range(ordered: np.ndarray) -> tuple[float, float]:
    if not len(ordered):
        return 0.0, 1.0
    ends = [_OUTLYING_PERCENT, 100 - _OUTLYING_PERCENT]
    inner = ordered[(ordered > ordered[0]) & (ordered < ordered[-1])]
    if len(inner) and (reach := _FAR * np.ptp(np.percentile(inner, ends))):
        near = ordered[(ordered >= inner[0] - reach) & (ordered <= inner[-1] + reach)]
        ordered = near if 4 * len(near) > len(ordered) else ordered
    low, high = np.percentile(ordered, ends)
    if low == high:  # a sparse stain, or a band that is the same everywhere
        low, high = ordered[0], ordered[-1]
    return low, high if high > low else low + max(abs(low), 1)


@dataclass(frozen=True)
class Rendering:
    """How to turn principal components into the RGB and Lab images that later stages read.

    Attributes:
        black: The components of the pixel that stays the same when the exposure changes.
        middle: The same, for a change of contrast.
        to_guide: (components + 1, 3), which gives grey levels. Its last row is added.
        lab_gains: For each of up to three leading components. A grey or RGB picture has none, as
            its guide gives true Lab.
        quantiles: (knots, ranked components), from which their ranks are interpolated.
    """

    black: np.ndarray
    middle: np.ndarray
    to_guide: np.ndarray
    lab_gains: np.ndarray
    quantiles: np.ndarray

    @property
    def is_picture(self) -> bool:
        return not len(self.lab_gains)

    def guide(self, components: np.ndarray) -> np.ndarray:
        greys = self._greys(components) + 0.5
        return np.clip(greys, 0, 255, out=greys).astype(np.uint8)

    def _greys(self, components: np.ndarray) -> np.ndarray:
        to_guide = self.to_guide.astype(np.float32)
        return np.asarray(components @ to_guide[:-1] + to_guide[-1])

    def lab(self, components: np.ndarray) -> np.ndarray:
        """Convert components to Lab, with no rounding to 8 bits.

        For bands other than grey or RGB, only the scale is Lab's.
        """
        if self.is_picture:
            guide = self.guide(components)
            lab, lost = to_lab(guide), (self._greys(components) - guide).mean(axis=-1)
            lab[..., 0] += _LAB_BEYOND * np.arcsinh(lost * (100 / 255 / _LAB_BEYOND))
            return np.clip(lab, -127, 127, out=lab)
        count = len(self.lab_gains)
        lab = np.zeros((*components.shape[:-1], 3), np.float32)
        leading = _LINEAR_UP_TO * np.arcsinh(components[..., :count] / _LINEAR_UP_TO)
        lab[..., :count] = leading * self.lab_gains.astype(np.float32)
        lab[..., 0] += 50
        return np.clip(lab, -127, 127, out=lab)

    def ranks(self, components: np.ndarray) -> np.ndarray:
        """Rank the leading components, which separates classes that lie close in a wide range."""
        evenly = np.linspace(-1.7, 1.7, len(self.quantiles))
        ranks = [
            np.interp(components[..., number], knots, evenly)
            for number, knots in enumerate(self.quantiles.T)
        ]
        return np.stack(ranks, axis=-1, dtype=np.float32)


@dataclass(frozen=True)
class Projection:
    """A projection of scaled bands on components with a deviation of 1.

    `axes` is (bands, components).
    """

    mean: np.ndarray
    axes: np.ndarray
    rendering: Rendering

    def components(self, scaled: np.ndarray) -> np.ndarray:
        flat = (scaled - self.mean.astype(np.float32)).reshape(-1, len(self.mean))
        return np.asarray(flat @ self.axes.astype(np.float32)).reshape(*scaled.shape[:-1], -1)


def fit_projection(pairs: np.ndarray, ranges: Ranges, names: Names, is_picture: bool) -> Projection:
    """Fit principal components to (pixels, 2, bands) pairs of neighbours, scaled by `ranges`.

    Each band counts in units of its steps between neighbours, so bands of mere noise come last.
    """
    if not len(pairs):
        pairs = np.zeros((1, 2, len(names)))
    clipped = np.clip(pairs.astype(np.float64), -_SLACK_FOR_AXES, 1 + _SLACK_FOR_AXES)
    mean, deviation = clipped[:, 0].mean(axis=0), clipped[:, 0].std(axis=0)
    steps = np.sqrt(np.mean((clipped[:, 0] - clipped[:, 1]) ** 2, axis=0) / 2)
    grain = np.maximum(np.maximum(steps, _LEAST_GRAIN * deviation), 1e-3)
    centred = (clipped[:, 0] - mean) / grain
    variances, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
    spreads = np.sqrt(np.maximum(variances[::-1][:_MOST_COMPONENTS], 1e-6))
    spreads = np.maximum(spreads, _LEAST_DEVIATION * spreads[0])
    vectors = vectors[:, ::-1][:, :_MOST_COMPONENTS]
    vectors = vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)  # so that brighter is higher
    axes, back = vectors / spreads / grain[:, None], (vectors * spreads * grain[:, None]).T

    # Values that crowd at the low end sit on a camera's offset, which no exposure moves.
    is_crowded = np.quantile(pairs[:, 0], 0.25, axis=0) < _CROWDED
    zero = np.clip(-ranges.low / (ranges.high - ranges.low), -_FARTHEST_BLACK, 0)
    black, to_bands = np.where(is_crowded, 0, zero), np.vstack([back, mean])
    to_bands[-1] -= black  # a guide shows from black, as a photo does, so another exposure fits too
    weights = np.sqrt(spreads[:3] / spreads[0])
    ranked = (pairs[:, 0] - mean) @ axes[:, :_RANKED]
    rendering = Rendering(
        black=(black - mean) @ axes,
        middle=np.where(is_crowded, -mean, 0) @ axes,
        to_guide=_to_guide(to_bands / (1 - black), names, weights),
        lab_gains=_LAB_A_DEVIATION * weights[: 0 if is_picture else 3],
        quantiles=np.quantile(ranked, np.linspace(0.005, 0.995, _KNOTS), axis=0),
    )
    return Projection(mean, axes, rendering)


def _shown_bands(names: Names) -> list[int] | None:
    """Choose the bands that show as red, green and blue, unless there are too many."""
    return find_by_name(COLOURS, names) or {
        1: [0, 0, 0],
        2: [0, 1, 0],
        3: [0, 1, 2],
        4: [0, 1, 2],
    }.get(len(names))


def _to_guide(to_bands: np.ndarray, names: Names, weights: np.ndarray) -> np.ndarray:
    """Make the matrix from components to RGB.

    `to_bands` is (components + 1, bands). `weights` are those of the first three components.
    """
    if shown := _shown_bands(names):
        to_guide = (_LIGHT - _DARK) * to_bands[:, shown]
        to_guide[-1] += _DARK
        return to_guide
    colours = _GREYS_A_DEVIATION * weights[:, None] * _GREY_AND_HUES
    return np.vstack([colours, np.zeros((len(to_bands) - 4, 3)), [128] * 3])
