"""Scores that were saved as a picture: grey levels for probabilities, or a TIFF of floats."""

import numpy as np

from ahnseg.errors import AhnsegError, as_labels, param
from ahnseg.files.images import read_raster
from ahnseg.files.raster import has_equal_bands
from ahnseg.files.reading import Source
from ahnseg.imaging.label_images import looked_up

# A picture with no more grey levels than this may as well be a label map.
_FEW_LEVELS = 32


def read_score_picture(source: Source, kind: str | None) -> np.ndarray:
    """Floats, with a third axis if there are several bands. `kind` is what the user called them."""
    raster = read_raster(source)
    values = raster.values[..., :-1] if raster.has_alpha else raster.values
    if raster.has_alpha and np.ptp(raster.values[..., -1]):
        _require_cut_out(values, raster.values[..., -1])
        values = raster.values[..., -1:]
        kind = kind or "probabilities"
    if raster.pages > 1:
        raise AhnsegError(f"has {raster.pages} pages; save the scores as bands, or as .npy")
    if values.dtype.kind == "f":
        return values if values.shape[2] > 1 else values[..., 0]
    grey = values[..., 0]
    is_grey = raster.palette is None and has_equal_bands(values)
    if not is_grey or values.dtype not in (np.uint8, np.uint16):
        raise AhnsegError(f"is a picture, not scores; if it is a label map, pass it {as_labels()}")
    if kind not in (None, "probabilities"):
        raise AhnsegError(f"grey levels are probabilities, not {kind}; leave {param('kind')} out")
    if kind is None and len(np.unique(grey)) <= _FEW_LEVELS:
        raise AhnsegError(
            f"has few grey levels; if it is a label map, pass it {as_labels()}, and if they are "
            f"probabilities, pass {param('kind', 'probabilities')}"
        )
    levels = (raster.top or np.iinfo(values.dtype).max) + 1
    # A level stands for the middle of its range, so black is unlikely and not impossible.
    probabilities = (np.arange(levels, dtype=np.float32) + 0.5) / levels
    return looked_up(probabilities[::-1] if raster.white_is_zero else probabilities, grey)


def _require_cut_out(colours: np.ndarray, alpha: np.ndarray) -> None:
    """Greys or floats under an alpha may be scores themselves, with a margin of no data."""
    if not has_equal_bands(colours) and colours.dtype.kind != "f":
        return
    is_visible = alpha > 0
    shown = colours[is_visible]
    if (shown != shown[:1]).any() and (shown != alpha[is_visible][:, None]).any():
        raise AhnsegError(
            "has both values and an alpha that vary, and either could be the scores; save the "
            "scores alone, as a picture with no alpha"
        )
