"""The recipe follows the labels smoothly."""

from dataclasses import astuple

import numpy as np
import pytest

from ahnseg.training.recipe import make_recipe, sparseness_of


def numbers(images, share, is_spectral):
    recipe = make_recipe(images, 480, sparseness_of(share), is_spectral, "pretrained", False)
    budgets = recipe.components, recipe.samples, recipe.tuning_pixels
    return np.hstack([*astuple(recipe.schedule), *budgets, 1 + recipe.sparseness])


@pytest.mark.parametrize("is_spectral", [False, True])
def test_one_more_image_or_a_little_more_paint_changes_little(is_spectral):
    by_images = [numbers(images, 1, is_spectral) for images in range(4, 400)]
    by_share = [numbers(10, share, is_spectral) for share in np.geomspace(0.01, 1, 200)]
    for series in map(np.array, (by_images, by_share)):
        assert (np.abs(np.diff(series, axis=0)) <= 0.2 * series[1:] + 0.01).all()
        assert not np.allclose(series[0], series[-1], rtol=0.5)
