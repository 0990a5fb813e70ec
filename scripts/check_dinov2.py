"""Our DINOv2's features beside those of transformers, on photos of three shapes.

Needs `pip install torch transformers`. Exits with status 1 if they differ too much.
"""

import sys
import time

import numpy as np
import torch
from skimage import data
from transformers import Dinov2Model

from ahnseg.backbones.dinov2 import DINOV2_SMALL, Dinov2
from ahnseg.backbones.dinov2_onnx import convert
from ahnseg.backbones.weights import SMALL_CONFIG, download_weights, read_weights
from ahnseg.image.resample import resize_bytes

BLOCKS = (3, 6, 9, 12)
LEAST_MEAN_COSINE = {"float": 0.99999, "int8": 0.98}
PHOTOS = (
    resize_bytes(data.chelsea(), (224, 336)),
    resize_bytes(data.coffee(), (392, 518)),
    resize_bytes(data.astronaut(), (518, 518)),
)


def reference_features(model: Dinov2Model, photo: np.ndarray) -> np.ndarray:
    pixels = (photo - np.array(DINOV2_SMALL.mean)) / np.array(DINOV2_SMALL.deviation)
    batch = torch.tensor(pixels.transpose(2, 0, 1)[None], dtype=torch.float32)
    with torch.no_grad():
        states = model(batch, output_hidden_states=True).hidden_states
        return np.hstack([model.layernorm(states[block])[0, 1:].numpy() for block in BLOCKS])


def main() -> int:
    path = download_weights(DINOV2_SMALL)
    model = Dinov2Model.from_pretrained(DINOV2_SMALL.source, revision=DINOV2_SMALL.revision)
    references, failed = [reference_features(model.eval(), photo) for photo in PHOTOS], False
    for kind, least in LEAST_MEAN_COSINE.items():
        tensors = convert(read_weights(path), SMALL_CONFIG, quantised=kind == "int8")
        dinov2 = Dinov2(DINOV2_SMALL, tensors)
        dinov2.features(PHOTOS[0], 14)  # starts the session
        for photo, theirs in zip(PHOTOS, references, strict=True):
            started = time.thread_time()
            ours = dinov2.features(photo, max(photo.shape)).reshape(theirs.shape)
            seconds = time.thread_time() - started
            lengths = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
            cosine = np.mean((ours * theirs).sum(axis=1) / lengths)
            print(
                f"{kind}, {len(ours)} patches: mean cosine {cosine:.6f}, largest difference "
                f"{np.abs(ours - theirs).max():.2g}, {seconds:.2f} CPU-s"
            )
            failed = failed or cosine < least
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
