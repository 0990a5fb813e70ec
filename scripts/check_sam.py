"""Compare our SAM 2 with that of transformers, for points, boxes and earlier masks on six photos.

Needs `pip install torch transformers`. Exits with status 1 if they differ too much.
"""

import sys
from collections.abc import Iterator

import numpy as np
import torch
from skimage import data
from transformers import Sam2Config, Sam2Model

from ahnseg.backbones.sam import MASK_SIDE, SAM_TINY, SIDE, Prompt, Sam
from ahnseg.backbones.sam_onnx import convert
from ahnseg.backbones.weights import download_weights, read_weights
from ahnseg.image.resample import resize_bytes

LEAST_MEDIAN_IOU = {"float": 0.999, "int8": 0.97}
GREY = [np.dstack([each] * 3) for each in (data.camera(), data.coins())]
PHOTOS = [
    resize_bytes(each, (SIDE, SIDE))
    for each in (data.chelsea(), data.coffee(), data.astronaut(), data.rocket(), *GREY)
]

# Logits for an oval, off the middle, so that a swap of the axes would show.
_ROWS, _COLUMNS = np.mgrid[:MASK_SIDE, :MASK_SIDE].astype(np.float32) / MASK_SIDE
EARLIER_MASKS = {
    "no earlier mask": None,
    "an earlier mask": 12 - 40 * np.hypot(1.5 * (_ROWS - 0.4), _COLUMNS - 0.55),
}


def draw_prompts() -> Iterator[Prompt]:
    random = np.random.default_rng(0)
    for _ in range(4):
        top, left = random.integers(SIDE // 2, size=2).tolist()
        height, width = random.integers(SIDE // 6, SIDE // 2, size=2).tolist()
        box = (top, left), (top + height, left + width)
        centre = ((top + height // 2, left + width // 2),)
        yield from (Prompt(centre), Prompt(box=box), Prompt(centre, box[:1], box))


def load_reference() -> Sam2Model:
    config = Sam2Config.from_pretrained(SAM_TINY.source, revision=SAM_TINY.revision)
    config.prompt_encoder_config.image_size = SIDE
    config.vision_config.backbone_feature_sizes = [[SIDE // step] * 2 for step in (4, 8, 16)]
    return Sam2Model.from_pretrained(SAM_TINY.source, revision=SAM_TINY.revision, config=config)


@torch.no_grad()
def reference_masks(
    model: Sam2Model, photo: np.ndarray, earlier: np.ndarray | None
) -> Iterator[np.ndarray]:
    pixels = (photo - np.array(SAM_TINY.mean)) / np.array(SAM_TINY.deviation)
    batch = torch.tensor(pixels.transpose(2, 0, 1)[None], dtype=torch.float32)
    embeddings = model.get_image_embeddings(batch)
    for prompt in draw_prompts():
        given = {} if earlier is None else {"input_masks": torch.tensor(earlier)[None, None]}
        if points := prompt.inside + prompt.outside:
            given["input_points"] = torch.tensor([[points]], dtype=torch.float32).flip(-1)
            given["input_labels"] = torch.tensor([[[int(p in prompt.inside) for p in points]]])
        if prompt.box:
            corners = torch.tensor(prompt.box, dtype=torch.float32)
            given["input_boxes"] = corners.flip(-1).reshape(1, 1, 4)
        yield model(image_embeddings=embeddings, **given).pred_masks[0, 0].numpy() > 0


def our_masks(sam: Sam, photo: np.ndarray, earlier: np.ndarray | None) -> Iterator[np.ndarray]:
    embedding = sam.embed(photo)
    if earlier is not None:
        embedding = sam.with_mask(embedding, earlier)
    for prompt in draw_prompts():
        yield sam.find_masks(embedding, prompt).logits[1:] > 0


def main() -> int:
    model, weights = load_reference().eval(), read_weights(download_weights(SAM_TINY))
    sams = {kind: Sam(convert(weights, quantised=kind == "int8")) for kind in LEAST_MEDIAN_IOU}
    failed = False
    for case, earlier in EARLIER_MASKS.items():
        theirs = np.array([list(reference_masks(model, photo, earlier)) for photo in PHOTOS])
        for kind, sam in sams.items():
            ours = np.array([list(our_masks(sam, photo, earlier)) for photo in PHOTOS])
            both, either = (each.sum(axis=(3, 4)) for each in (ours & theirs, ours | theirs))
            ious = both[either > 0] / either[either > 0]
            tenth, median = np.percentile(ious, [10, 50])
            print(f"{kind}, {case}: median IoU {median:.4f}, tenth percentile {tenth:.4f}")
            failed = failed or median < LEAST_MEDIAN_IOU[kind]
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
