"""Write a trained model's pretrained scores, as stand-ins for a small net's, to CACHE/scores.

Training images get their out-of-fold scores, and test images the finished classifier's.
"""

import numpy as np
from trained import Trained, reopen

from ahnseg.files.photos import read_photo
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_photo, working_shape
from ahnseg.training.pretrained.fitting import SCORES
from ahnseg.unaries.pretrained.source import PretrainedSource


def main(run: Trained) -> None:
    job, source = run.stages.job, run.model.sources["pretrained"]
    assert isinstance(source, PretrainedSource)
    scores = {job.samples[n].name: job.cache.load(SCORES, n, np.ndarray) for n in job.held_out}
    for sample in run.dataset.split("test"):
        photo = read_photo(sample.image)
        picture = Picture(resize_photo(photo, working_shape(photo.shape, job.long_side)))
        scores[sample.name] = source.grid_scores(source.describe(picture, mirror=True))
    for name, array in scores.items():
        path = job.cache.folder.parent / "scores" / f"{name}.npy"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, array.astype(np.float16))


if __name__ == "__main__":
    main(reopen(__doc__))
