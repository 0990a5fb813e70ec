import numpy as np
import pytest
from skimage import data

from ahnseg import AhnsegError
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_photo
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.pretrained.checkpoint import checkpoint_path, read_tensors
from ahnseg.unaries.pretrained.features import features_at
from ahnseg.unaries.pretrained.lite2 import folded, load_lite2
from ahnseg.unaries.pretrained.source import PretrainedSource
from ahnseg.unaries.softmax import log_softmax

EGYPTIAN_TIGER_TABBY = [285, 282, 281]


def test_the_backbone_gives_imagenets_answer_for_a_cat():
    tensors = read_tensors(checkpoint_path())
    *_, (_, last) = load_lite2().activations(resize_photo(data.chelsea(), (225, 353)))
    head = folded(tensors, "_conv_head", "_bn1").pointwise(last, clipped=True).mean(axis=(0, 1))
    scores = head @ tensors["_fc.weight"].reshape(-1, 1000) + tensors["_fc.bias"]
    assert np.argsort(-scores)[:3].tolist() == EGYPTIAN_TIGER_TABBY


def test_changed_or_missing_weights_are_refused(tmp_path):
    content = bytearray(checkpoint_path().read_bytes())
    content[-1] ^= 1
    (tmp_path / "changed.pth").write_bytes(content)
    for name in ("changed.pth", "missing.pth"):
        with pytest.raises(AhnsegError, match=f"{name}: .*checksum.*pip install"):
            read_tensors(tmp_path / name)


def test_training_and_segmenting_see_the_same_features():
    random, picture = np.random.default_rng(0), Picture(data.coffee()[:65, :97])
    shapes = [(872, 8), (8,), (8, 3), (3,)]
    net = Perceptron(*(0.1 * random.standard_normal(shape, np.float32) for shape in shapes))
    source = PretrainedSource(np.array(1.0), net)
    description = source.describe(picture, mirror=False)
    on_the_grid = np.arange(65 * 97).reshape(65, 97)[::4, ::4].ravel()
    sampled = log_softmax(net.scores(features_at(description.maps, (65, 97), on_the_grid)))
    assert np.allclose(
        source.pixel_scores(description).reshape(-1, 3)[on_the_grid], sampled, atol=1e-4
    )
