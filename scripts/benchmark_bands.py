"""Accuracy, time and memory on images of many bands.

Usage: python scripts/benchmark_bands.py FOLDER [--runs RUN,...] [--seeds N...] [--side PIXELS]

Each data set in FOLDER that has train/ and test/ is scored beside a random forest. One that has
scene.tif, truth.tif and a shapefile of polygons is labelled from those polygons.
"""

import argparse
import json
import logging
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import rasterio
from filter_forest import forest_mean_iou
from racing import keep_to_core, race, side_by_side
from rasterio.warp import transform_geom
from rasterio.windows import Window

import ahnseg
from ahnseg.annotations.vectors import read_vectors
from ahnseg.files.reading import Source
from ahnseg.imaging.classes import VOID

RUNS = ("accuracy", "polygons", "time", "memory")
# The made-up scenes repeat one of this set's images, which has true colour among its six bands.
MODEL_SET, TILE = "clouds", 512
# The features that each kind of model is trained with.
KINDS = {"RGB": None, "ten bands": None, "ten bands, DINOv2": "pretrained"}


def show(title: str, figures: list[float], more: str = "") -> None:
    each = ", ".join(f"{figure:.1f}" for figure in figures)
    print(f"{title:34} {np.mean(figures):5.1f}  ({each})  {more}", flush=True)


def accuracy(folder: Path, seeds: list[int]) -> None:
    for root in sorted(path.parent for path in folder.glob("*/test")):
        dataset = ahnseg.open_dataset("folder", root)
        models = [ahnseg.train(dataset, seed=seed) for seed in seeds]
        reports = [ahnseg.evaluate(dataset, model).report() for model in models]
        with_dinov2 = sum(model.backbone is not None for model in models)
        more = f"DINOv2 in {with_dinov2} of {len(models)}"
        show(f"{root.name}: mean IoU", [100 * each["mean_iou"] for each in reports], more)
        show(f"{root.name}: unaries", [100 * each["unaries"]["mean_iou"] for each in reports])
        show(f"{root.name}: forest", [100 * forest_mean_iou(dataset)])


def in_degrees(shapes: Path, copy: Path) -> Path:
    """The same features, as GeoJSON in longitude and latitude."""
    features = [
        {
            "type": "Feature",
            "geometry": transform_geom(each.crs, "EPSG:4326", each.geometry.__geo_interface__),
            "properties": each.fields,
        }
        for each in read_vectors(Source(shapes)).features
    ]
    copy.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return copy


def polygons(root: Path, seeds: list[int], scratch: Path) -> None:
    scene, shapes = root / "scene.tif", next(root.glob("*polygons.shp"))
    files = root / "truth.tif", shapes, in_degrees(shapes, scratch / "degrees.geojson")
    whole, own, other = (ahnseg.open_dataset("folder", images=scene, masks=each) for each in files)
    truth, taught, moved = (each.samples[0].load(whole.classes)[1] for each in (whole, own, other))
    scored = (truth != VOID) & (taught == VOID)

    def right(labels: np.ndarray, expected: np.ndarray = truth) -> float:
        return float(100 * (labels == expected)[scored].mean())

    first, second = (
        [ahnseg.segment(scene, ahnseg.train(each, seed=seed)).labels for seed in seeds]
        for each in (own, other)
    )
    show("polygons: other pixels right", list(map(right, first)))
    show(
        "polygons: by segment --scribbles", [right(ahnseg.segment_scribbles(scene, shapes).labels)]
    )
    show("in degrees: other pixels right", list(map(right, second)))
    show("in degrees: same result", list(map(right, first, second)))
    show(
        "in degrees: same training pixels",
        [100 * (taught == moved)[(taught & moved) != VOID].mean()],
    )


def ten_bands(image: np.ndarray) -> np.ndarray:
    """From (6, height, width) reflectance. The further bands are noisy mixtures of those."""
    noise = np.random.default_rng(0).normal(0, 0.005, (4, *image.shape[1:]))
    mixed = (image[1:5] + image[2:]) / 2 + noise
    return np.clip(10_000 * np.concatenate([image, mixed]), 1, 65535).astype(np.uint16)


def true_colour(image: np.ndarray) -> np.ndarray:
    return np.asarray(255 * np.clip(image[2::-1], 0, 1) ** 0.5).astype(np.uint8)


def write_scene(path: Path, tile: np.ndarray, side: int) -> Path:
    """A tiled GeoTIFF that repeats the (bands, TILE, TILE) `tile`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 4e5, 0, -10, 5e6)}
    size = {"height": side, "width": side, "count": len(tile), "dtype": tile.dtype}
    with rasterio.open(path, "w", "GTiff", tiled=True, compress="deflate", **size, **place) as file:
        for top in range(0, side, TILE):
            for left in range(0, side, TILE):
                part = tile[:, : side - top, : side - left]
                file.write(part, window=Window(left, top, part.shape[2], part.shape[1]))
    return path


def trained_on_copies(
    folder: Path, scratch: Path, side: int, kinds: Iterable[str]
) -> dict[str, tuple[Path, Path]]:
    """By kind: a model trained on such copies of one set, and a scene with this side."""
    dataset, results = ahnseg.open_dataset("folder", folder / MODEL_SET), {}
    for kind in kinds:
        root, convert = scratch / kind, true_colour if kind == "RGB" else ten_bands
        for sample in dataset.split("train"):
            values = np.moveaxis(sample.stored().raster.values, -1, 0)
            image, mask = (
                np.concatenate([each, each[..., ::-1]], axis=-1)
                for each in (convert(values), sample.load(dataset.classes)[1][None])
            )
            write_scene(root / "train/images" / sample.image.path.name, image, TILE)
            write_scene(root / "train/masks" / sample.image.path.name, mask, TILE)
        if not (model := root / "model.npz").exists():
            ahnseg.train(ahnseg.open_dataset("folder", root), model, features=KINDS[kind])
        results[kind] = model, write_scene(scratch / f"{kind}.tif", image, side)
    return results


def time_ratio(folder: Path, scratch: Path) -> None:
    cases = trained_on_copies(folder, scratch, 2000, KINDS)
    commands = [
        [
            sys.executable,
            "-m",
            "ahnseg",
            "segment",
            scene,
            "--model",
            model,
            "-j1",
            "--force",
            "--json",
        ]
        for model, scene in cases.values()
    ]
    side_by_side(commands, scratch)  # so that compiling is not counted
    finished = side_by_side(commands, scratch)
    for number, (kind, each) in enumerate(zip(cases, finished, strict=True)):
        parts = json.loads((scratch / f"{number}/{kind}.report.json").read_text())["features_run"]
        more = f"{each.cpu_seconds / finished[0].cpu_seconds:.2f} of RGB; {', '.join(parts)}"
        show(f"{kind}: CPU-s a megapixel", [each.cpu_seconds / 4], more)


def memory(folder: Path, scratch: Path, side: int) -> None:
    model, scene = trained_on_copies(folder, scratch, side, ["ten bands"])["ten bands"]
    (finished,) = race([sys.executable], scratch, "segment", scene, "--model", model, "-j1")
    show(f"{side}×{side}×10: MB", [finished.megabytes], f"{finished.cpu_seconds:.0f} CPU-s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("--runs", type=lambda text: text.split(","), default=RUNS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--side", type=int, default=10_000)
    parser.add_argument("--core", type=int, default=0)
    options = parser.parse_args()
    keep_to_core(options.core)
    logging.getLogger("ahnseg").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        if "accuracy" in options.runs:
            accuracy(options.folder, options.seeds)
        for scene in options.folder.glob("*/scene.tif") if "polygons" in options.runs else ():
            polygons(scene.parent, options.seeds, Path(scratch))
        if "time" in options.runs:
            time_ratio(options.folder, Path(scratch))
        if "memory" in options.runs:
            memory(options.folder, Path(scratch), options.side)


if __name__ == "__main__":
    main()
