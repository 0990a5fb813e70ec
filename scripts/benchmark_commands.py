"""Time and memory of whole commands, as a user would run them.

Usage: python scripts/benchmark_commands.py [start] [jobs] [large] [refine] [flat]
With OTHER_AHNSEG set to another release's command, `refine` runs that too.
Needs Linux, the `peers` extra and MSRC (AHNSEG_MSRC_ROOT). Run it on an idle machine.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from PIL import Image
from scipy import ndimage
from skimage import data

import ahnseg


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_megabytes: float
    total_megabytes_over_time: list[float]

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, largest process {self.peak_megabytes:.0f} MB"


def run(*arguments: object, program: str = "", **environment: str) -> Cost:
    command = [program or str(Path(sys.executable).parent / "ahnseg"), *map(str, arguments)]
    started, peak = time.perf_counter(), 0.0
    totals: list[float] = []
    process = psutil.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        if time.perf_counter() - started > 0.25 * len(totals):
            with suppress(psutil.Error, OSError, IndexError):
                family = [process, *process.children(recursive=True)]
                totals.append(sum(member.memory_info().rss for member in family) / 2**20)
                for member in family:
                    status = Path(f"/proc/{member.pid}/status").read_text()
                    peak = max(peak, int(status.split("VmHWM:")[1].split()[0]) / 1024)
        time.sleep(0.005)
    if ended[1]:
        raise SystemExit(f"failed: {' '.join(command)}")
    usage = ended[2]
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak, totals)


def link_photos(count: int) -> Path:
    samples, folder = ahnseg.open_dataset("msrc").samples, Path(f"photos-{count}")
    folder.mkdir(exist_ok=True)
    for number in range(count):
        source = samples[number * 7 % len(samples)].image.path.resolve()
        (folder / f"{number}{source.suffix}").symlink_to(source)
    return folder


def start() -> None:
    photo, empty = next(link_photos(1).iterdir()), tempfile.mkdtemp(dir=".")
    print("first call:", run("segment", photo, NUMBA_CACHE_DIR=empty))
    for arguments in (("segment", photo, "--force"), ("--help",)):
        times = [run(*arguments, NUMBA_CACHE_DIR=empty).seconds for _ in range(5)]
        print(f"{arguments[0]}: {statistics.median(times):.2f} s")


def jobs() -> None:
    folder = link_photos(100)
    run("segment", next(folder.iterdir()))
    one, two = (run("segment", folder, "-j", count, "-o", f"jobs-{count}") for count in (1, 2))
    same = all(
        path.read_bytes() == Path("jobs-2", path.name).read_bytes()
        for path in Path("jobs-1").glob("*.png")
    )
    print(f"100 photos, one job: {one}, {one.cpu_seconds / 100:.2f} CPU-seconds a photo")
    fast = run("segment", folder, "-j", 1, "-o", "fast", "--config", "fast")
    print(f"--config fast: {fast}, {fast.cpu_seconds / 100:.2f} CPU-seconds a photo")
    print(f"two jobs: {one.seconds / two.seconds:.2f}× the throughput; same labels: {same}")


def large() -> None:
    Image.fromarray(data.astronaut()).resize((6000, 4000)).save("large.jpg")
    run("segment", "large.jpg")
    print("24 megapixels:", run("segment", "large.jpg", "--force"))


def refine() -> None:
    """A mosaic of 32 photos, with noisy quarter-size logits made from their labels."""
    dataset = ahnseg.open_dataset("msrc")
    pairs = [sample.load(dataset.classes) for sample in dataset.split("train")[::8][:32]]
    photo, truth = (
        np.concatenate([np.concatenate(tiles[row * 8 :][:8], axis=1) for row in range(4)])
        for tiles in (
            [np.asarray(Image.fromarray(pair[i]).resize((256, 256), how)) for pair in pairs]
            for i, how in enumerate((Image.Resampling.BICUBIC, Image.Resampling.NEAREST))
        )
    )
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 512, 19)), (3, 3, 0))
    logits = ndimage.gaussian_filter(6 * np.eye(19)[truth[::4, ::4] % 19], (2, 2, 0)) + 15 * noise
    Image.fromarray(photo).save("mosaic.png")
    np.save("mosaic.npy", logits.astype(np.float32))
    Image.fromarray(photo[:64, :64]).save("small.png")
    np.save("small.npy", logits[:16, :16].astype(np.float32))
    programs = list(dict.fromkeys(["", os.environ.get("OTHER_AHNSEG", "")]))

    def turn(name: str) -> list[Cost]:
        flags = "--unaries", f"{name}.npy", "--unary-kind", "logits", "--force"
        return [run("segment", f"{name}.png", *flags, program=program) for program in programs]

    turn("small")  # compiles
    turns = zip(*(turn("mosaic") for _ in range(3)), strict=True)
    medians = [sorted(costs, key=lambda cost: cost.seconds)[1] for costs in turns]
    for program, cost in zip(programs, medians, strict=True):
        share = medians[0].seconds / cost.seconds
        print(f"1024×2048×19, {program or 'ours'}: {cost}; ours takes {share:.2f} of it")

    def seconds(rows: slice, columns: slice) -> float:
        cells = tuple(slice(each.start // 4, each.stop // 4) for each in (rows, columns))
        started = time.process_time()
        ahnseg.refine(photo[rows, columns], logits[cells].astype(np.float32), kind="logits")
        return time.process_time() - started

    tenths = [np.s_[y : y + 512, x : x + 408] for y in (0, 512) for x in range(0, 2040, 408)]
    parts = [seconds(*part) for part in (tenths[0], *tenths)][1:]
    ratio = seconds(*np.s_[0:1024, 0:2040]) / np.mean(parts)
    print(f"The whole takes {ratio:.1f}× the mean time of its ten tenths")


def flat() -> None:
    cost = run("segment", link_photos(1000), "-j", 2, "-o", "flat", "--config", "fast")
    fifths = np.array_split(cost.total_megabytes_over_time, 5)
    print(f"1,000 photos, fast: {cost}; median MB of all processes in each fifth of the run:")
    print(*(f"{np.median(fifth):.0f}" for fifth in fifths))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (start, jobs, large, refine, flat)}
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name in sys.argv[1:] or parts:
            parts[name]()
