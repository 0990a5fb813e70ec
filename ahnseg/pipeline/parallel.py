"""Share workers among many images. A large image takes them all, for its windows."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, Protocol, TypeVar

from ahnseg.geometry import Grid
from ahnseg.image.stored import read_options_for
from ahnseg.io.read import declared_grid
from ahnseg.io.source import Source
from ahnseg.pipeline.options import SegmentOptions
from ahnseg.pipeline.scale import scaling_for_model, scaling_without_model
from ahnseg.pipeline.windows import Executor
from ahnseg.workers.tasks import Failure, Result, Workers, attempt

# A smaller image is done sooner than workers can start.
_LEAST_PIXELS, _LEAST_VOXELS = 500_000, 8_000_000
_ALWAYS_SPREAD_FROM_WINDOWS = 16


class HasImage(Protocol):
    @property
    def image(self) -> Source: ...


Item = TypeVar("Item", bound=HasImage)


def find_large_images(items: Sequence[Item], options: SegmentOptions) -> list[Item]:
    """List the images that have more windows than there are images, or very many.

    Only headers are read.
    """
    least = min(len(items) + 1, _ALWAYS_SPREAD_FROM_WINDOWS)
    return [item for item in items if _window_count(item.image, options) >= least]


def map_images(
    task: Callable[..., Result],
    shared: Any,
    items: Sequence[Item],
    large: list[Item],
    workers: Workers,
    executor: Executor,
) -> Generator[tuple[Item, Result | Failure], None, None]:
    """Run `task` as `workers.map` does, but run each of `large` here, with the `executor`."""
    apart = set(large)
    if small := [item for item in items if item not in apart]:
        with closing(workers.map(task, shared, small)) as results:
            yield from results
    for item in large:
        yield item, attempt(partial(task, executor=executor), shared, item)


def _window_count(image: Source, options: SegmentOptions) -> int:
    model, config = options.model, options.config
    how = read_options_for(options.bands, model.preprocessing if model else None)
    if not (grid := declared_grid(image, how)) or prod(shape := grid.shape) < _LEAST_PIXELS:
        return 1
    # A large stack is not sent to a worker, nor are its labels sent back, as it may not fit.
    if len(shape) == 3 and prod(shape) >= _LEAST_VOXELS:
        return _ALWAYS_SPREAD_FROM_WINDOWS
    if model:
        # The pixel size is left out, as this count only decides who does the work.
        config = replace(config, scale=config.scale or model.scale.default)
        return len(scaling_for_model(Grid(shape), model, config).windows)
    return len(scaling_without_model(Grid(shape), config).windows)
