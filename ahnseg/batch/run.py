"""Run a batch: skip the images that are done, label the rest, and store each result."""

import sys
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

from ahnseg.batch.exports import write_joined
from ahnseg.batch.inputs import BatchImage, distinct_names
from ahnseg.batch.outcome import Outcome
from ahnseg.batch.results import Destination
from ahnseg.batch.summary import Summary
from ahnseg.batch.task import Batch, process_image
from ahnseg.errors import AhnsegError, DiskFull
from ahnseg.io.suffixes import JOINED
from ahnseg.io.write import InputFiles, remove_abandoned, require_safe, require_writable
from ahnseg.pipeline.parallel import find_large_images, map_images
from ahnseg.pipeline.windows import Executor
from ahnseg.runtime.messages import WarningLimiter, log, log_error, progress_bar
from ahnseg.workers.tasks import Failure, Workers


def segment_batch(
    entries: list[BatchImage],
    problems: list[Outcome],
    batch: Batch,
    output: Path,
    summary_path: Path | None,
    workers: Workers,
    executor: Executor,
    force: bool,
    named: Iterable[Path | str | None] = (),
) -> Iterator[Outcome]:
    """Segment many images, and yield what became of each.

    `workers` take whole images, and `executor` the windows of large ones.

    `named` are the other files that the run reads, such as its model.
    """
    require_writable(output)
    inputs = InputFiles(
        [*named, *(file for each in entries for file in (each.image, *each.companions))]
    )
    require_safe([summary_path], inputs)
    folders = {output / entry.folder for entry in entries}
    inputs.refuse(folder / name for folder in folders for name in JOINED.values())
    summary = Summary(summary_path) if summary_path and entries else None
    counts: Counter[str] = Counter()
    total, limiter = len(entries) + len(problems), WarningLimiter()
    entries = [entry.linked_from(output) for entry in entries]
    # Each folder has joined files of its own. One that is there already is kept up to date.
    joined = [
        (folder, suffix)
        for folder in folders
        for suffix, name in JOINED.items()
        if (suffix in batch.extras and summary_path) or (folder / name).exists()
    ]
    outcomes = _outcomes(entries, batch, output, workers, executor, force, inputs)
    fresh, failed = set[Path](), list[Path]()
    try:
        with progress_bar("segmenting", total, total > 1) as bar, closing(outcomes):
            for outcome in chain(problems, outcomes):
                counts[outcome.status] += 1
                if summary:
                    summary.add(outcome)
                if outcome.error:
                    log_error(outcome.error, outcome.cause)
                    failed.append(outcome.input)
                fresh.update(outcome.files[-1:])
                if outcome.status == "done":
                    limiter.add(outcome.input, outcome.report["notes"])
                if sys.stdout.isatty():
                    bar.clear()
                yield outcome
                bar.update()
    except DiskFull:
        with suppress(DiskFull):
            if summary:
                summary.write()
        summary = None
        raise
    finally:
        if summary:
            summary.write()
    limiter.close()
    failed_images = InputFiles(failed)
    for folder, suffix in joined:
        if folder.is_dir():
            write_joined(folder, suffix, fresh, failed_images)
    if total > 1 and summary:
        tally = ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))
        log.info("%s; see %s", tally, summary_path)


def _outcomes(
    entries: list[BatchImage],
    batch: Batch,
    output: Path,
    workers: Workers,
    executor: Executor,
    force: bool,
    inputs: InputFiles,
) -> Generator[Outcome, None, None]:
    for folder in {entry.folder for entry in entries}:
        remove_abandoned(output / folder)
    names = distinct_names([(entry.folder, entry.image.path) for entry in entries])
    pending, series = {}, batch.options.bands.read_options.series
    for entry, own_names in zip(entries, names, strict=True):
        destination = Destination(entry, output / entry.folder, own_names, inputs, series)
        if not force and (skipped := destination.up_to_date(batch)):
            yield skipped
        else:
            pending[entry] = destination
    if not pending:
        return
    # Only now, so that finished results need no backbone, and a fallback never replaces them.
    batch = batch.with_backbones(any(entry.strokes for entry in pending))
    large = find_large_images(list(pending), batch.options)
    executor = replace(executor, folder=output)
    results = map_images(process_image, batch, list(pending), large, workers, executor)
    with closing(results):
        for entry, result in results:
            try:
                if isinstance(result, Failure):
                    result.raise_error()
                outcome = pending[entry].store(result)
            except DiskFull:
                raise
            except AhnsegError as error:
                outcome = Outcome(
                    entry.image.path, "failed", error=str(error), cause=error.__cause__
                )
            yield outcome
