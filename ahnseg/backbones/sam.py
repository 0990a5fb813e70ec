"""Run SAM 2 with ONNX Runtime: embed an image once, and then get masks for points and boxes."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ahnseg.backbones.backbone import DEVIATION, MEAN, Backbone, start_session
from ahnseg.image.resample import resize_bytes

# SAM learned at twice this side. It does nearly as well here, in a sixth of the time.
SIDE = 512
MASK_SIDE, CELLS = SIDE // 4, SIDE // 16
SAM_TINY: Backbone = Backbone(
    name="sam2.1-hiera-tiny",
    source="facebook/sam2.1-hiera-tiny",
    revision="de431c4043854a71d8101e17995dfe596bf101a5",
    digest="48c14467e5cf9e51870511feb72c89688e82dd74523142c0538b663e193ac2a7",
    stride=16,
    mean=MEAN,
    deviation=DEVIATION,
)
# The roles of a prompt's points.
_OUTSIDE, _INSIDE, _TOP_LEFT, _BOTTOM_RIGHT = range(4)
_EVERY_CELL = (slice(0, CELLS), slice(0, CELLS))
Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True, eq=False)
class Graphs:
    """The bytes of three ONNX models."""

    encoder: np.ndarray
    decoder: np.ndarray
    mask_encoder: np.ndarray


@dataclass(frozen=True)
class Prompt:
    """What to outline: (row, column) pixels `inside` and `outside` it, and any box around it.

    The `box` is its first and its last pixel.
    """

    inside: Points = ()
    outside: Points = ()
    box: Points = ()


@dataclass(frozen=True)
class Embedding:
    """What SAM has seen of an image of this (height, width) `shape`."""

    shape: tuple[int, ...]
    maps: dict[str, np.ndarray]


class Masks(NamedTuple):
    """Four answers to a prompt, with the IoU that SAM expects of each.

    The `logits` are (4, MASK_SIDE, MASK_SIDE) for the whole image. The first suits a prompt that
    leaves no doubt. The others are rival readings, such as a wheel and its car.
    """

    logits: np.ndarray
    qualities: np.ndarray


@dataclass(frozen=True, eq=False)
class Sam:
    """SAM 2, ready to run.

    It carries its weights, so a worker that is sent one needs no files and no internet.
    """

    graphs: Graphs
    backbone: Backbone = SAM_TINY

    def embed(self, rgb: np.ndarray) -> Embedding:
        """Encode an image, which is first squashed to a square."""
        pixels = resize_bytes(rgb, (SIDE, SIDE)).astype(np.float32)
        pixels -= np.array(MEAN, np.float32)
        pixels /= np.array(DEVIATION, np.float32)
        maps = _sessions(self.graphs)[0].run(None, {"pixels": pixels.transpose(2, 0, 1)[None]})
        return Embedding(rgb.shape[:2], dict(zip(("fine", "medium", "coarse"), maps, strict=True)))

    def with_mask(self, embedding: Embedding, logits: np.ndarray) -> Embedding:
        """Add an earlier answer's logits to an embedding, so that the next prompt corrects it."""
        (change,) = _sessions(self.graphs)[2].run(None, {"logits": logits.clip(-32, 32)})
        coarse = embedding.maps["coarse"] + change
        return Embedding(embedding.shape, embedding.maps | {"coarse": coarse})

    def find_masks(
        self, embedding: Embedding, prompt: Prompt, cells: tuple[slice, ...] = _EVERY_CELL
    ) -> Masks:
        """Answer one prompt. This takes a small part of the time that `embed` does.

        It is quicker still for a box of the embedding's CELLS × CELLS, which the masks then span.
        """
        roles = [_INSIDE] * len(prompt.inside) + [_OUTSIDE] * len(prompt.outside)
        roles += [_TOP_LEFT, _BOTTOM_RIGHT] if prompt.box else []
        shares = (np.array([*prompt.inside, *prompt.outside, *prompt.box]) + 0.5) / embedding.shape
        # The box is moved to the middle. Stretched to the whole side, it would give poor masks.
        middle = np.array([side.start + side.stop for side in cells]) / (2 * CELLS)
        centres = (np.mgrid[cells].reshape(2, -1).T + 0.5) / CELLS
        inputs = {
            "points": (2 * (shares - middle)[:, ::-1]).astype(np.float32),
            "centres": (2 * (centres - middle)[:, ::-1]).astype(np.float32),
            "roles": np.array(roles, np.int64),
        }
        for name, values in embedding.maps.items():
            finer = len(values) // CELLS
            box = tuple(slice(finer * side.start, finer * side.stop) for side in cells)
            inputs[name] = np.ascontiguousarray(values[box])
        logits, qualities = _sessions(self.graphs)[1].run(None, inputs)
        return Masks(logits.reshape(-1, *inputs["fine"].shape[:2]), qualities)


@lru_cache(maxsize=1)
def _sessions(graphs: Graphs) -> list[Any]:
    in_order = graphs.encoder, graphs.decoder, graphs.mask_encoder
    return [start_session(graph, keeps_buffers=True) for graph in in_order]
