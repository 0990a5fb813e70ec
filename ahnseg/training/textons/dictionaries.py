"""Learning a texton dictionary from sampled descriptors."""

import warnings

import numpy as np
from sklearn.cluster import MiniBatchKMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from ahnseg.unaries.textons.coding import Dictionary, Mixture

WORDS = 160
DIMENSIONS = 32
REGION_COMPONENTS = 12
SCENE_COMPONENTS = 64


def fit_dictionary(descriptors: np.ndarray, kind: int, seed: int) -> Dictionary:
    """Fit the projection, the words and both Fisher mixtures for one kind of descriptor."""
    random = np.random.default_rng(seed)
    # Repeats and a little noise keep every fit defined on tiny or flat training images.
    repeats = -(-4 * WORDS // len(descriptors))
    samples = np.tile(descriptors, (repeats, 1))
    samples += 1e-3 * random.standard_normal(samples.shape, np.float32)
    pca = PCA(min(DIMENSIONS, samples.shape[1]), svd_solver="covariance_eigh")
    pca.fit(samples.astype(np.float64))
    # Half-way whitening: weak directions count, but noise does not take over.
    variance = np.maximum(pca.explained_variance_, 1e-4 * pca.explained_variance_[0])
    projection = pca.components_.T / (variance * variance.mean()) ** 0.25
    points = (samples - pca.mean_) @ projection
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        words = MiniBatchKMeans(WORDS, batch_size=2048, n_init=1, random_state=seed).fit(points)
        return Dictionary(
            centre=pca.mean_.astype(np.float32),
            projection=projection.astype(np.float32),
            words=words.cluster_centers_.astype(np.float32),
            region_mixture=_fit_mixture(points, REGION_COMPONENTS, seed),
            scene_mixture=_fit_mixture(points, SCENE_COMPONENTS, seed),
            kind=np.array(kind),
        )


def _fit_mixture(points: np.ndarray, components: int, seed: int) -> Mixture:
    mixture = GaussianMixture(
        components, covariance_type="diag", reg_covar=3e-3, max_iter=20, random_state=seed
    ).fit(points)
    arrays = mixture.means_, np.sqrt(mixture.covariances_), np.log(mixture.weights_)
    return Mixture(*(array.astype(np.float32) for array in arrays))
