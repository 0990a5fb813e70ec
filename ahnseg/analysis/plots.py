"""Plot confusion matrices, energies and measurements. Names are never drawn as formulas."""

import io
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ahnseg.image.classes import Colour, hex_colour
from ahnseg.runtime.messages import printable

_MOST_HISTOGRAMS, _MOST_NAMED, _LEGEND_COLUMNS = 12, 40, 5


def confusion_png(confusion: np.ndarray, names: tuple[str, ...]) -> bytes:
    shares = 100 * confusion / np.maximum(confusion.sum(axis=1, keepdims=True), 1e-9)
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
    return _encode_figure(figure)


def energy_time_png(record: dict[str, Any], optimum: float | None) -> bytes:
    """Plot each method's best energy against time. Dashes carry a finished method's result on."""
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
    whole.set_title(printable(Path(record["input"]).name), parse_math=False)
    whole.legend(fontsize=8)
    return _encode_figure(figure)


def measurement_plot(
    rows: list[dict[str, Any]],
    sizes: dict[tuple[str, str], np.ndarray],
    colours: dict[str, Colour],
    form: str,
) -> bytes:
    """Plot each image's shares, above a histogram of object `sizes` for each class and unit."""
    rows = [
        row | {"image": f"{row['image']}: {row['region']}"} if "region" in row else row
        for row in rows
    ]
    images = list(dict.fromkeys(row["image"] for row in rows))
    present = list(dict.fromkeys(row["class"] for row in rows if row["pixels"]))
    fullest = sorted(sizes, key=lambda key: -len(sizes[key]))[:_MOST_HISTOGRAMS]
    drawn = [key for key in sizes if key in fullest and len(sizes[key])]
    across = min(len(drawn), 3) or 1
    down = ceil(len(drawn) / across)
    bars = 1.2 + 0.25 * (min(len(images), _MOST_NAMED) + ceil(len(present) / _LEGEND_COLUMNS))
    figure = Figure((10, bars + 2.5 * down), layout="constrained")
    heights = bars, 2.5 * down + 0.01
    above, below = figure.subfigures(2, squeeze=False, height_ratios=heights)[:, 0]
    _draw_shares(above.subplots(), rows, images, {name: colours[name] for name in present})
    for number, (name, unit) in enumerate(drawn, 1):
        axes, own = below.add_subplot(down, across, number), sizes[name, unit]
        is_wide = own.max() > 30 * own.min()
        count = int(np.clip(2 * len(own) ** 0.5, 5, 40))
        bins = np.geomspace(0.999 * own.min(), 1.001 * own.max(), count + 1) if is_wide else count
        axes.hist(own, bins, color=hex_colour(colours[name]), edgecolor="grey", linewidth=0.5)
        axes.set(xscale="log" if is_wide else "linear", ylabel="objects")
        axes.yaxis.get_major_locator().set_params(integer=True)
        axes.set_xlabel(f"size ({unit.replace('^2', '²').replace('^3', '³')})", parse_math=False)
        title = f"{_shorten(name)}\nn = {len(own):,}, median {np.median(own):.4g}"
        axes.set_title(title, parse_math=False, size=10)
    return _encode_figure(figure, form)


def _draw_shares(
    axes: Any, rows: list[dict[str, Any]], images: list[str], colours: dict[str, Colour]
) -> None:
    shares = {(row["image"], row["class"]): 100 * (row["share"] or 0) for row in rows}
    left, bars, is_named = np.zeros(len(images)), [], len(images) <= _MOST_NAMED
    style = {"edgecolor": "grey", "linewidth": 0.5} if is_named else {"height": 1}
    for name, colour in colours.items():
        widths = np.array([shares.get((image, name), 0) for image in images])
        bars.append(
            axes.barh(range(len(images)), widths, left=left, color=hex_colour(colour), **style)
        )
        left += widths
    if is_named:
        names = [Path(image).name for image in images]
        shown = map(_shorten, names if len(set(names)) == len(names) else images)
        axes.set_yticks(range(len(images)), shown, parse_math=False, size=9)
    else:
        axes.set_ylabel("image, in the table's order")
    axes.set(xlim=(0, 100), ylim=(max(len(images), 1) - 0.5, -0.5), xlabel="share (%)")
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": _LEGEND_COLUMNS}
    legend = axes.legend(bars, list(map(_shorten, colours)), frameon=False, fontsize=9, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _shorten(name: str) -> str:
    """Shorten a long name. Its end is kept, as that tells files apart."""
    name = printable(name)
    return name if len(name) <= 32 else f"…{name[-31:]}"


def _encode_figure(figure: Figure, form: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=100)
    return buffer.getvalue()
