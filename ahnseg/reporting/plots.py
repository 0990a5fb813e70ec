"""Matplotlib figures. Names are drawn as they are, never as formulas."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


def confusion_png(confusion: np.ndarray, names: tuple[str, ...]) -> bytes:
    shares = 100 * confusion / np.maximum(confusion.sum(axis=1, keepdims=True), 1)
    side = min(3 + 0.3 * len(names), 30)
    figure = Figure((side, side), layout="constrained")
    axes = figure.subplots()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=100)
    size = 9 if len(names) <= 90 else 5
    axes.set_xticks(range(len(names)), names, rotation=90, parse_math=False, size=size)
    axes.set_yticks(range(len(names)), names, parse_math=False, size=size)
    axes.set(xlabel="predicted", ylabel="true", title="% of each true class's pixels")
    for row, column in np.argwhere(shares >= 0.5) if len(names) <= 60 else ():
        share = shares[row, column]
        colour = "white" if share > 50 else "black"
        axes.text(column, row, f"{share:.0f}", ha="center", va="center", color=colour, size=8)
    return _png(figure)


def energy_time_png(record: dict[str, Any], optimum: float | None) -> bytes:
    """Each method's best energy so far; dashes carry a finished method's result on."""
    figure = Figure((11, 4.4), layout="constrained")
    whole, close = figure.subplots(1, 2, sharex=True)
    runs = record["runs"]
    end = 1.3 * max(run["seconds"] for run in runs.values())
    for axes in (whole, close):
        for method, run in runs.items():
            seconds, energies, bounds = np.array(run["trace"], float).T
            (line,) = axes.step(seconds, energies, where="post", label=method)
            axes.plot([seconds[-1], end], [energies[-1]] * 2, "--", color=line.get_color(), lw=0.8)
            if run["lower_bound"] is not None and not (method == "exact" and optimum is not None):
                axes.plot(seconds, bounds, ":", color=line.get_color(), label=f"{method} bound")
        if optimum is not None:
            axes.axhline(optimum, color="black", lw=1.2, zorder=1, label="proved optimum")
        axes.set(xscale="log", xlabel="seconds", ylabel="energy")
    finals = sorted(run["energy"] for run in runs.values())
    margin = max(finals[len(finals) // 2] - finals[0], 0.005 * abs(finals[0]), 1e-9)
    close.set(ylim=(finals[0] - 1.5 * margin, finals[0] + 3 * margin), title="near the lowest")
    whole.set_title(Path(record["input"]).name, parse_math=False)
    whole.legend(fontsize=8)
    return _png(figure)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
