"""Plain Potts grids for the solver benchmark: colour segmentations of scikit-image's photos.

They have one layer, so nothing that ahnseg does for a hierarchy can help.
"""

from collections.abc import Iterator

import numpy as np
from skimage import color, data
from sklearn.cluster import KMeans

import ahnseg

# The photo, the number of colours, each pixel's neighbours, and the cost of a change of label.
GRIDS = (
    ("chelsea", 4, 4, 10),
    ("chelsea", 12, 8, 10),
    ("coffee", 8, 4, 20),
    ("coffee", 16, 4, 40),
    ("astronaut", 8, 8, 10),
    ("astronaut", 16, 4, 20),
)


def colour_costs(photo: np.ndarray, colours: int) -> np.ndarray:
    """(height, width, colours): each pixel's distance in Lab from each k-means centre."""
    pixels = color.rgb2lab(photo).reshape(-1, 3)
    centres = KMeans(colours, n_init=1, random_state=0).fit(pixels[::16])
    return np.asarray(centres.transform(pixels)).reshape(*photo.shape[:2], colours)


def potts_grids() -> Iterator[tuple[str, ahnseg.Network]]:
    for photo, colours, neighbours, weight in GRIDS:
        costs = colour_costs(getattr(data, photo)(), colours)
        yield f"{photo}-{colours}", ahnseg.potts_grid(costs, weight, connectivity=neighbours)
