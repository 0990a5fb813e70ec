import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

from ahnseg.imaging.feature_maps import enlarged, every_pixel, features_at
from ahnseg.imaging.image import Image
from ahnseg.unaries.classifiers import Perceptron
from ahnseg.unaries.dinov2.loading import load_dinov2
from ahnseg.unaries.filter_bank import FILTERS, blurred, filter_maps
from ahnseg.unaries.fitting import QUANTUM, Standardiser
from ahnseg.unaries.pretrained import Pass, PretrainedSource


def random_perceptron(inputs):
    random, shapes = np.random.default_rng(0), [(inputs, 8), (8,), (8, 3), (3,)]
    return Perceptron(*(0.1 * random.standard_normal(shape, np.float32) for shape in shapes))


@pytest.mark.parametrize("mirror", [False, True])
def test_training_and_segmenting_see_the_same_features(mirror):
    net = random_perceptron(768 + FILTERS)
    source = PretrainedSource(
        (Pass(np.array(112.0), np.array([0.5, 1]), np.array(0)),),
        np.array(True),
        (net,),
        np.array(1),
    )
    description = source.describe(Image.of(data.coffee()[:65, :97]), 1.0, mirror, load_dinov2())
    sampled = net.scores(description.at(np.arange(65 * 97)))
    assert np.allclose(source.pixel_scores(description).reshape(-1, 3), sampled, atol=1e-3)


def test_the_blur_is_a_gaussian():
    image = np.random.default_rng(0).random((9, 23, 4), np.float32)
    expected = gaussian_filter(image, (1.3, 1.3, 0), mode="nearest", truncate=3)
    assert np.allclose(blurred(image, 1.3), expected, atol=1e-5)


def test_a_line_of_one_pixel_stands_out_in_its_own_column():
    photo = np.full((40, 1500, 3), 150, np.uint8)
    photo[:, 1201] = 100
    responses = features_at(filter_maps(Image.of(photo).lab), *every_pixel(photo.shape))
    responses = responses.reshape(40, 1500, FILTERS)[20]
    assert np.linalg.norm(responses - responses[0], axis=1).argmax() == 1201


def test_cells_are_interpolated_between_their_centres():
    assert enlarged(np.array([[[0.0], [4.0]]]), (1, 4)).ravel().tolist() == [0, 1, 3, 4]


def test_features_of_any_range_survive_as_bytes():
    features = np.random.default_rng(0).normal([60, 0, 5], [20, 0.5, 0], (200, 3))
    standardiser, net = Standardiser.of(features), random_perceptron(3)
    learned = net.scores(standardiser.quantised(features) * QUANTUM)
    assert np.allclose(standardiser.folded_into(net).scores(features), learned, atol=2e-3)
