"""What a user should know about a result that they might not see in it."""

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.label_images import label_counts
from ahnseg.pipeline.task import Task
from ahnseg.pipeline.whole import Whole
from ahnseg.pipeline.windowed import Windowed
from ahnseg.runtime.parameters import param
from ahnseg.unaries.imported.rough_labels import RoughLabels


def notes_on(task: Task, solved: Whole | Windowed) -> dict[str, str]:
    """By topic. Each reads on from the photo's name."""
    notes = {"scale": task.scaling.note, "vanished classes": _vanished(task, solved)}
    return {topic: note for topic, note in notes.items() if note}


def _vanished(task: Task, solved: Whole | Windowed) -> str | None:
    imported = task.subject.imported
    if imported is None or task.subject.strokes is not None:  # a correction may remove a class
        return None
    if isinstance(imported, RoughLabels):
        before, remedy = (
            imported.numbers,
            f"raise {param('confidence')} from {imported.confidence:g}",
        )
    else:
        before, remedy = solved.unary_numbers, "fit lighter weights with `ahnseg tune`"
    if task.no_data is not None:
        before = np.where(task.no_data, np.uint8(VOID), before)
    had, has = label_counts(before)[:VOID], label_counts(solved.numbers)[:VOID]
    lost = [
        f"{task.setup.classes.names[number]!r} ({had[number]} pixels)"
        for number in np.flatnonzero((had > 0) & (has == 0))
    ]
    if not lost:
        return None
    if not task.setup.config.keep_small:
        remedy = "set keep_small = true in the config"
    return f"refining removed all of {', '.join(lost)}; if that is wrong, {remedy}"
