"""What a benchmark is given: the data sets, models trained on them, and the options."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import ahnseg
from ahnseg.datasets.dataset import Dataset
from ahnseg.errors import AhnsegError

Size = TypeVar("Size")


@dataclass(frozen=True)
class Bench:
    """`data` is laid out as data/README.md says. `scratch` is emptied after each benchmark."""

    data: Path
    cache: Path
    scratch: Path
    seeds: list[int]
    release: Path | None
    tiny: bool

    def sized(self, full: Size, tiny: Size) -> Size:
        return tiny if self.tiny else full

    def matching(self, pattern: str) -> list[Path]:
        if not (paths := sorted(self.data.glob(pattern))):
            raise AhnsegError(
                f"{self.data}: has no {pattern}; data/README.md says what to put there"
            )
        return paths

    def sets(self, kind: str) -> list[Dataset]:
        """Those with a test split, in the folder fields/, bands/, volumes/ or objects/."""
        tests = self.matching(f"{kind}/*/test")
        return [ahnseg.open_dataset("folder", path.parent) for path in tests]

    def msrc(self, **options: Any) -> Dataset:
        return ahnseg.open_dataset("msrc", self.data / "msrc", **options)

    def model(self, dataset: Dataset, seed: int = 0, tag: str = "", **options: Any) -> Path:
        """It is trained once. The `tag` tells apart data sets whose folders have one name."""
        settings = [f"{name}={value}" for name, value in options.items()]
        name = "-".join(filter(None, [dataset.root.name, tag, *settings, str(seed)]))
        path = self.cache / ahnseg.__version__ / f"{name}.npz"
        if not path.exists():
            options.setdefault("quick", self.tiny)
            ahnseg.train(dataset, path, seed=seed, **options)
        return path

    def first_images(self, dataset: Dataset, count: int) -> Dataset:
        """A copy of the set that keeps only its first training images, in order of name."""
        copy = self.scratch / f"{dataset.root.name}-first-{count}"
        shutil.copytree(dataset.root, copy)
        for sample in ahnseg.open_dataset("folder", copy).split("train")[count:]:
            sample.image.path.unlink()
            sample.mask.path.unlink()
        return ahnseg.open_dataset("folder", copy)


def with_strokes(dataset: Dataset) -> Dataset:
    """Its training images, labelled by the strokes in its folder scribbles/."""
    return ahnseg.open_dataset("folder", dataset.root, scribbles=dataset.root / "scribbles")
