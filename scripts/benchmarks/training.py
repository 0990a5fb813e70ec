"""The cost of training on each field, and of labelling its test images, as whole commands."""

from collections.abc import Iterator

from common.bench import Bench
from common.racing import against_release
from common.table import Table


def run(bench: Bench) -> Iterator[Table]:
    table, sets = Table("With one job"), bench.sets("fields")
    train = "train", "--jobs=1", "--cache=stages", *bench.sized([], ["--quick"])
    if not bench.tiny:  # so that compiling is not counted
        few = bench.first_images(sets[0], 4).root
        against_release(bench.release, bench.scratch, *train, "--root", few, "--size=224")
    for dataset in sets:
        name, root = dataset.root.name, f"--root={dataset.root}"
        steps = {"Training on": train, "Labelling": ("evaluate", "--jobs=1", "--model=model.npz")}
        for step, arguments in steps.items():
            cost = against_release(bench.release, bench.scratch / name, *arguments, root)
            table.add_row(f"{step} {name}", cost)
    yield table
