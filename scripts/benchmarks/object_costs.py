"""What objects add to the time of training and labelling, and how that grows with the area."""

from collections.abc import Iterator

import tifffile

from common.bench import Bench
from common.mosaic import mosaic_of_shape, usual_test_images
from common.racing import Command, Finished, race
from common.table import Table


def run(bench: Bench) -> Iterator[Table]:
    table = Table("With one job")
    for dataset in bench.sets("objects"):
        name, folder = dataset.root.name, bench.scratch / dataset.root.name
        root, side = f"--root={dataset.root}", bench.sized(3200, 300)
        train = "train", root, "-j1", "--cache=stages", *bench.sized([], ["--quick"])
        label = "segment", dataset.root / "test/images", "--model=model.npz", "-j1", "-o", "out"
        if not bench.tiny:  # so that compiling is not counted
            for arguments in (train, label):
                race([Command(arguments)], bench.scratch / f"first-{name}")
        ours, plain = race([Command(train), Command([*train, "--no-instances"])], folder)
        table.add("Training, as a multiple of classes alone", name, _ratio(ours, plain))
        table.add("Training, in CPU-seconds", name, ours.cpu_seconds)
        ours, plain = race([Command(label)] * 2, folder)
        table.add("Labelling, as such a multiple", name, _ratio(ours, plain))

        commands, tiles = [], usual_test_images(dataset)[0]
        for length in (side, round(side / 10**0.5)):
            tifffile.imwrite(
                path := folder / f"{length}.tif", mosaic_of_shape(tiles, length, length)
            )
            model = f"--model={folder / '0/model.npz'}"
            commands.append(Command(["segment", path, model, "--scale=native", "-j1"]))
        whole, tenth = race(commands, folder)
        table.add("Ten times the area, as a multiple of time", name, _ratio(whole, tenth))
        table.add(f"MB for {side}×{side} pixels", name, whole.megabytes)
    yield table


def _ratio(one: Finished, other: Finished) -> float:
    return one.cpu_seconds / other.cpu_seconds
