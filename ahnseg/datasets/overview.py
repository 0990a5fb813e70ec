"""Summarise how a data set will be read: its splits, its classes' shares, and its problems."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.datasets.validate import inspect
from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID, hex_colour
from ahnseg.labels.mask_values import MaskValues, class_numbers, format_value

FORMAT_VERSION = 1


def overview(dataset: Dataset, progress: bool) -> tuple[dict[str, Any], dict[Sample, set[int]]]:
    """Return the report of `data check`, and the classes that each readable sample shows."""
    found, classes = dataset.findings, dataset.classes
    # MSRC's masks, those of --masks, and shapes are not read on opening.
    unread = [s for s in dataset.samples if s.key not in found.masks and not found.problems]
    absent = [sample for sample in unread if not (sample.drawn or sample.mask.path.exists())]
    seen = inspect([sample for sample in unread if sample not in absent], progress, draw=True)
    masks, problems = found.masks | seen.masks, found.problems + seen.problems
    pixels, stored, shown = Counter[int](), defaultdict(set), {}
    for sample in dataset.samples if classes else ():
        if not (values := masks.get(sample.key)):
            continue
        try:
            numbers = class_numbers(values, classes).tolist()
        except AhnsegError as error:
            if sample.key in seen.masks:
                problems.append(f"{sample.mask}: {error}")
            continue
        shown[sample] = set(numbers)
        pixels[VOID] += values.uncovered
        for number, count, value in zip(
            numbers, values.counts, _format_values(values, dataset), strict=True
        ):
            pixels[number] += count
            stored[number].add(value)
    names = dict(enumerate(classes.names)) | ({VOID: "(ignored)"} if pixels[VOID] else {})
    rows = [
        {
            "number": None if number == VOID else number,
            "values": sorted(stored[number], key=lambda value: (len(value), value)),
            "name": name,
            "color": None if number == VOID else hex_colour(classes.colours[number]),
            "share": pixels[number] / max(pixels.total(), 1),
            "images": sum(number in own for own in shown.values()),
        }
        for number, name in names.items()
    ]
    second_masks = [sample.second_mask for sample in dataset.samples if sample.second_mask]
    missing = [s.mask for s in absent] + [mask for mask in second_masks if not mask.path.exists()]
    warnings = [f"{mask}: no such file" for mask in missing]
    return {
        "format_version": FORMAT_VERSION,
        "root": str(dataset.root),
        "layout": found.layout,
        "splits": {name: len(dataset.split(name)) for name in ("train", "val", "test")},
        "splits_are_drawn": not dataset.splits,
        "classes": rows,
        "remarks": found.remarks,
        "warnings": list(dict.fromkeys(found.warnings + seen.notes + warnings)),
        "problems": problems,
    }, shown


def choose_examples(shown: dict[Sample, set[int]], most: int) -> list[Sample]:
    """Choose samples that between them show every class, filled up with evenly spaced ones."""
    samples, chosen, unseen = list(shown), list[Sample](), set().union(*shown.values())
    while unseen and len(chosen) < most:
        chosen.append(max(samples, key=lambda sample: len(shown[sample] & unseen)))
        unseen -= shown[chosen[-1]]
    spaced = np.linspace(0, len(samples) - 1, min(most, len(samples))).astype(int)
    return list(dict.fromkeys([*chosen, *(samples[n] for n in spaced)]))[:most]


def _format_values(values: MaskValues, dataset: Dataset) -> list[str]:
    """Format each mask value in the way that tells its class: by colour or by number."""
    classes, own = dataset.classes, values.with_transparent()
    known = {*classes.colours, *classes.ignored_colours}
    by_colour = classes.colours_identify and values.form in ("rgb", "palette")
    if own.indices is None or (by_colour and set(values.colours or ()) <= known):
        return [format_value(colour) for colour in own.colours or ()]
    by_grey = classes.greys_identify and values.has_palette
    return [format_value(index) for index in (values.greys if by_grey else None) or own.indices]
