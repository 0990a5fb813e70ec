"""The cost of `ahnseg segment` with the bundled model, on MSRC's validation photos."""

from collections.abc import Iterator
from pathlib import Path

from ahnseg.backbones.weights import load_sam
from common.bench import Bench
from common.racing import Command, against_release, race
from common.table import Table


def run(bench: Bench) -> Iterator[Table]:
    table = Table("With one job")
    photos = [sample.image.path for sample in bench.msrc().split("val")]

    def cost(*arguments: object, **environment: str) -> dict[str, float]:
        command = "segment", *arguments, "-j1", "--force"
        return against_release(bench.release, bench.scratch, *command, **environment)

    if not bench.tiny:
        cost(photos[0])  # so that compiling is counted only where it is meant to be
        table.add_row("The first call ever", cost(photos[0], NUMBA_CACHE_DIR="kernels"))
    for _ in range(bench.sized(7, 1)):
        table.add_row("One call for one photo", cost(photos[0]))
    for preset in ("full", "fast"):
        figures = cost(*photos, f"--config={preset}")
        figures["CPU-seconds"] /= len(photos)
        table.add_row(f"Each of {len(photos)} photos, with `{preset}`", figures)
    table.add_row("Each photo, with `precise`", _precise_beside_default(bench, photos))
    yield table


def _precise_beside_default(bench: Bench, photos: list[Path]) -> dict[str, float]:
    load_sam(None)  # so that downloading and converting are not counted
    arguments = "segment", *photos, "-j1", "--force"
    commands = [Command([*arguments, f"--config={preset}"]) for preset in ("precise", "full")]
    precise, default = race(commands, bench.scratch)
    return {
        "CPU-seconds": precise.cpu_seconds / len(photos),
        "MB": precise.megabytes,
        "Multiple of the default's time": precise.cpu_seconds / default.cpu_seconds,
    }
