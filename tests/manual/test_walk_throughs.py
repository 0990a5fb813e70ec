import csv
import json
from pathlib import Path

import numpy as np
import pytest
from manual.following import figures, follow
from manual.pages import ROOT
from PIL import Image
from skimage.measure import regionprops
from skimage.segmentation import clear_border

from ahnseg.datasets import examples

pytestmark = pytest.mark.slow


def test_from_polygons_to_hectares(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (sizes, shown_sizes), (scores, shown_areas) = follow(ROOT / "docs/walk-through-map.md")
    sizes, areas = (figures(each).reshape(4, -1) for each in (sizes, scores.split("Area in ha")[1]))
    assert sizes[:, :3] == pytest.approx(figures(shown_sizes).reshape(4, -1)[:, :3], rel=0.02)
    assert areas.ravel() == pytest.approx(figures(shown_areas), rel=0.05)
    true_hectares = np.bincount(examples._landscape(np.random.default_rng(0))[0].ravel()) / 100
    assert sizes[:, 2] == pytest.approx(true_hectares, rel=0.02)
    assert ((areas[:, 3] < true_hectares) & (true_hectares < areas[:, 4])).all()
    assert len(json.loads(Path("scene.geojson").read_text())["features"]) >= sizes[:, 3].sum()


def test_from_three_slices_to_a_table_of_objects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ((printed, shown),) = follow(ROOT / "docs/walk-through-stack.md")
    assert figures(printed) == pytest.approx(figures(shown), rel=0.04)
    volumes = [float(row["size"]) for row in csv.DictReader(Path("nuclei.csv").read_text().split())]
    true_volumes = np.bincount(examples._nuclei(np.random.default_rng(0)).ravel())[1:] / 4
    assert sorted(volumes) == pytest.approx(sorted(true_volumes), rel=0.15)
    assert Path("nuclei.overlay.png").exists()


def test_from_labelled_particles_to_a_histogram(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (scores, shown_scores), (sizes, shown_sizes) = follow(ROOT / "docs/walk-through-objects.md")
    assert figures(scores)[-7:] == pytest.approx(figures(shown_scores), abs=2)
    assert figures(sizes)[-9:] == pytest.approx(figures(shown_sizes)[-9:], rel=0.04)
    rows = csv.DictReader(Path("particles.csv").read_text().split())
    truths = [clear_border(np.array(Image.open(path))) for path in Path("test/instances").iterdir()]
    true_sizes = [25 * region.area for truth in truths for region in regionprops(truth)]
    quantiles = [
        np.percentile(each, [10, 50, 90]) for each in ([float(r["size"]) for r in rows], true_sizes)
    ]
    assert quantiles[0] == pytest.approx(quantiles[1], rel=0.05) and Path("sizes.png").exists()
