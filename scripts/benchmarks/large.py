"""Time and memory of whole commands on large inputs. Each runs beside an input a tenth its size."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import rasterio
import tifffile
from PIL import Image
from rasterio.windows import Window
from scipy import ndimage
from skimage.draw import disk

from ahnseg.image.resample import resize_bytes, resize_nearest
from common.bench import Bench
from common.mosaic import mosaic_of_shape, usual_test_images
from common.racing import Command, race
from common.table import Table

# Writes an input of about so many pixels into a folder, and gives the command's arguments.
Case = Callable[[Bench, Path, float], list[object]]


def run(bench: Bench) -> Iterator[Table]:
    table = Table("With one job")
    cases: dict[str, tuple[Case, float]] = {
        "Refining 19 classes": (_scores, 2.1),
        "A mosaic of photos": (_mosaic, 25),
        "A map of six bands": (_map, 100),
        "A volume": (_volume, 63),
        "Measuring objects": (_discs, 250),
    }
    for row, (case, full_size) in cases.items():
        megapixels, folder = bench.sized(full_size, 0.1), bench.scratch / case.__name__
        commands = []
        for part in (1, 10):
            (own := folder / f"input-{part}").mkdir(parents=True)
            commands.append(Command(case(bench, own, 1e6 * megapixels / part)))
        if not bench.tiny:  # so that compiling is not counted
            race([Command(case(bench, folder, 1e5))], folder / "first")
        whole, tenth = race(commands, folder)
        figures = {
            "Megapixels": megapixels,
            "CPU-seconds": whole.cpu_seconds,
            "Multiple of a tenth's": whole.cpu_seconds / tenth.cpu_seconds,
            "MB": whole.megabytes,
            "A tenth's MB": tenth.megabytes,
        }
        table.add_row(row, figures)
    yield table


def _scores(bench: Bench, folder: Path, pixels: float) -> list[object]:
    """MSRC's photos, with noisy logits of a quarter the size that are made from their labels."""
    dataset, height = bench.msrc(), 4 * round((pixels / 2) ** 0.5 / 4)
    loaded = [sample.load(dataset.classes) for sample in dataset.split("train")[::8]]
    photos = [resize_bytes(photo, (256, 256)) for photo, _ in loaded]
    truths = [resize_nearest(truth, (256, 256)) for _, truth in loaded]
    sure = np.eye(19)[mosaic_of_shape(truths, height, 2 * height)[::4, ::4] % 19]
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=sure.shape), (3, 3, 0))
    logits = ndimage.gaussian_filter(6 * sure, (2, 2, 0)) + 15 * noise
    Image.fromarray(mosaic_of_shape(photos, height, 2 * height)).save(photo := folder / "a.png")
    np.save(scores := folder / "a.npy", logits.astype(np.float32))
    return ["segment", photo, "--unaries", scores, "--unary-kind=logits", "-j1"]


def _mosaic(bench: Bench, folder: Path, pixels: float) -> list[object]:
    """Of the last field, which is the weeds."""
    dataset, side = bench.sets("fields")[-1], round(pixels**0.5)
    whole = mosaic_of_shape(usual_test_images(dataset)[0], side, side)
    tifffile.imwrite(path := folder / "a.tif", whole, tile=(512, 512))
    return ["segment", path, "--model", bench.model(dataset), "--scale=native", "-j1"]


def _map(bench: Bench, folder: Path, pixels: float) -> list[object]:
    """It repeats a test image of the first set of bands, which is the clouds."""
    dataset = bench.sets("bands")[0]
    tile = np.moveaxis(np.asarray(dataset.split("test")[0].stored().raster.values), -1, 0)
    _write_map(path := folder / "a.tif", tile, round(pixels**0.5))
    return ["segment", path, "--model", bench.model(dataset), "--scale=native", "-j1"]


def _volume(bench: Bench, folder: Path, voxels: float) -> list[object]:
    """It mirrors the slices of the last set of volumes, which is the neurites."""
    dataset = bench.sets("volumes")[-1]
    values = np.asarray(dataset.split("test")[0].stored().raster.values)[..., 0]
    slices = max(round(voxels / values[0].size), 2)
    numbers = np.pad(np.arange(len(values)), (0, slices), "symmetric")[:slices]
    tifffile.imwrite(
        path := folder / "a.tif", values[numbers], imagej=True, metadata={"axes": "ZYX"}
    )
    return ["segment", path, "--model", bench.model(dataset), "--overlay", "-j1"]


def _discs(_: Bench, folder: Path, pixels: float) -> list[object]:
    """There are 400 in a megapixel."""
    random, tile = np.random.default_rng(0), np.zeros((1, 1000, 1000), np.uint8)
    for cell in np.ndindex(20, 20):
        centre = 50 * (np.array(cell) + 0.5) + random.uniform(-5, 5, 2)
        tile[0][disk(tuple(centre), random.uniform(5, 18))] = 1
    _write_map(path := folder / "a.tif", tile, round(pixels**0.5))
    outputs = "--output=table.csv", "--objects=objects.csv", "--object-image=numbers.tif"
    return ["measure", path, *outputs, "--split"]


def _write_map(path: Path, tile: np.ndarray, side: int) -> None:
    """It repeats the (bands, height, width) `tile`. It is in degrees, so pixels' areas differ."""
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(1e-4, 0, 10, 0, -1e-4, 60)}
    size = {"height": side, "width": side, "count": len(tile), "dtype": tile.dtype}
    strip = np.tile(tile, side // tile.shape[2] + 1)[..., :side]
    with rasterio.open(path, "w", "GTiff", tiled=True, compress="deflate", **size, **place) as file:
        for top in range(0, side, tile.shape[1]):
            part = strip[:, : side - top]
            file.write(part, window=Window(0, top, side, part.shape[1]))
