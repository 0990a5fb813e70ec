import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

from ahnseg.backbones.weights import load_dinov2
from ahnseg.image.feature_maps import enlarge, every_pixel, features_at
from ahnseg.image.image import Image
from ahnseg.unaries.classifiers import MLP
from ahnseg.unaries.filters import blur, filter_maps
from ahnseg.unaries.mlp_training import QUANTUM, Standardiser
from ahnseg.unaries.pretrained import Pass, PretrainedSource


def random_mlp(inputs):
    random, shapes = np.random.default_rng(0), [(inputs, 8), (8,), (8, 3), (3,)]
    return MLP(*(0.1 * random.standard_normal(shape, np.float32) for shape in shapes))


FILTERS = 72
OVERVIEW = Pass(np.array(112.0), np.array([0.5, 1]), np.array(0))
TILES = Pass(np.array(140.0), np.array([0.25]), np.array(4))
COFFEE = Image.of(data.coffee()[:66, :97])


def source_with(passes, nets, mirror_helps=True, coarse_cell=0):
    return PretrainedSource(
        passes, nets, np.array(mirror_helps), np.array(4), np.array(coarse_cell)
    )


@pytest.mark.parametrize("mirror", [False, True])
def test_training_and_segmenting_see_the_same_features(mirror):
    net = random_mlp(3 * 384 + FILTERS)
    source = source_with((OVERVIEW, TILES), (net,))
    description = source.describe(COFFEE, 1.0, mirror, load_dinov2())
    sampled = net.scores(description.at(np.arange(66 * 97)))
    assert np.allclose(source.pixel_scores(description).reshape(-1, 3), sampled, atol=1e-3)


def test_a_second_stage_scores_nearly_the_same_on_coarse_cells():
    nets = random_mlp(768 + FILTERS), random_mlp(768 + FILTERS + 5 * 3)
    exact, coarse = (source_with((OVERVIEW,), nets, coarse_cell=cell) for cell in (0, 4))
    description = exact.describe(COFFEE, 1.0, False, load_dinov2())
    wanted, found = exact.pixel_scores(description), coarse.pixel_scores(description)
    assert 0 < np.abs(found - wanted).mean() < 0.1 * wanted.std(axis=(0, 1)).mean()


def test_a_tile_knows_nothing_of_the_others():
    photo, network = data.coffee()[:112, :112], load_dinov2()
    changed = photo.copy()
    changed[60:, 60:] = 0
    for tile, is_same in ((4, True), (0, False)):
        before, after = (network.features(each, 112, [0.25], tile) for each in (photo, changed))
        assert np.array_equal(before[:4], after[:4]) == is_same


def test_a_mirror_image_that_does_not_help_is_neither_seen_nor_reported():
    source = source_with((OVERVIEW,), (random_mlp(768 + FILTERS),), mirror_helps=False)
    one, other = (source.describe(COFFEE, 1.0, wanted, load_dinov2()) for wanted in (False, True))
    assert np.array_equal(one.embeddings.values, other.embeddings.values)
    assert source.parts(mirror=True) == ["DINOv2's overview", "filters"]


def test_the_blur_is_a_gaussian():
    image = np.random.default_rng(0).random((9, 23, 4), np.float32)
    expected = gaussian_filter(image, (1.3, 1.3, 0), mode="nearest", truncate=3)
    assert np.allclose(blur(image, 1.3), expected, atol=1e-5)


def test_a_line_of_one_pixel_stands_out_in_its_own_column():
    photo = np.full((40, 1500, 3), 150, np.uint8)
    photo[:, 1201] = 100
    responses = features_at(filter_maps(Image.of(photo).lab), *every_pixel(photo.shape))
    responses = responses.reshape(40, 1500, FILTERS)[20]
    assert np.linalg.norm(responses - responses[0], axis=1).argmax() == 1201


def test_cells_are_interpolated_between_their_centres():
    assert enlarge(np.array([[[0.0], [4.0]]]), (1, 4)).ravel().tolist() == [0, 1, 3, 4]


def test_features_of_any_range_survive_as_bytes():
    features = np.random.default_rng(0).normal([60, 0, 5], [20, 0.5, 0], (200, 3))
    standardiser, net = Standardiser.of(features), random_mlp(3)
    learned = net.scores(standardiser.quantised(features) * QUANTUM)
    assert np.allclose(standardiser.folded_into(net).scores(features), learned, atol=2e-3)
