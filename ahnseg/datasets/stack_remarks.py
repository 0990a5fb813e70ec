"""What to tell the user about a data set of stacks: their size, and which slices are labelled."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ahnseg.errors import param
from ahnseg.grid import Grid, size_text
from ahnseg.masks.values import MaskValues


def about_stacks(grids: Sequence[Grid]) -> list[str]:
    if not (stacks := [grid for grid in grids if grid.is_stack]):
        return []
    first = stacks[0]
    said = f"The images are stacks, such as one of {size_text((first.depth, *first.shape[1:]))}"
    if first.spacing:
        steps = "×".join(f"{step:.4g}" for step in reversed(first.spacing))
        said += f" voxels of {steps} {first.unit or ''}".rstrip()
    return [said + (f", at {first.times} time points" if first.times > 1 else "")]


def about_empty_slices(masks: Mapping[Path, MaskValues], choice: str | None) -> list[str]:
    remarks = []
    for taken, other in (("unlabelled", "background"), ("background", "unlabelled")):
        own = [
            (path, values.empty_slices)
            for path, values in masks.items()
            if values.empty_slices and bool(values.uncovered) == (taken == "unlabelled")
        ]
        if own:
            (path, count), more = own[0], f", as in {len(own) - 1} more masks" * (len(own) > 1)
            said = f"The {count} empty slices of {path} are taken as {taken}{more}"
            advice = f"if they are {other}, pass {param('empty_slices', other)}"
            if taken == "unlabelled" and not choice:
                said += ", but only in training, and are scored as background"
                advice = f"to choose for both, pass {param('empty_slices')}"
            remarks.append(f"{said}; {advice}")
    return remarks
