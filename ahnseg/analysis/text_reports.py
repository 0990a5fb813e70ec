"""Format reports as short text for the terminal."""

from itertools import groupby
from textwrap import fill
from typing import Any

from ahnseg.errors import count_of
from ahnseg.runtime.messages import printable

Report = dict[str, Any]


def main_classes(report: Report, most: int) -> str:
    shares = list(report["class_shares"].items())[:most]
    return ", ".join(f"{name} {share:.1%}" for name, share in shares if share >= 0.0005)


def count_objects(report: Report) -> list[str]:
    """Say how many objects of each class an image has, if its model tells them apart."""
    counts = [f"{count:,} {name}" for name, count in (report.get("objects") or {}).items()]
    return [f"objects: {', '.join(counts)}"] if counts else []


def describe_strokes(strokes: Report, detailed: bool) -> str:
    if not detailed:
        return f"(unpainted is {strokes['unpainted']})"
    painted = ", ".join(f"{name} on {count} pixels" for name, count in strokes["pixels"].items())
    return f"strokes: {painted}; unpainted is {strokes['unpainted']}"


def describe_energy(report: Report) -> list[str]:
    ending = "converged" if report["converged"] else f"stopped at the {report['stopped']}"
    lines = [
        f"energy {report['initial_energy']:.10g} -> {report['energy']:.10g} "
        f"({report['method']}, {ending}), {report['seconds']:.2f} s"
    ]
    if report["lower_bound"] is not None:
        lines.append(describe_proof(report))
    if report.get("label_costs", "Potts") != "Potts":
        factor = report["approximation_factor"]
        bound = f"expansion's factor is {factor:.3g}" if factor else "no factor is guaranteed"
        lines.append(f"the label costs are a {report['label_costs']}; {bound}")
    if (windows := report.get("windows", 1)) > 1:
        proved = report["windows_proved_optimal"]
        lines.append(
            f"solved in {windows} overlapping windows, which is not one exact solve; the energy "
            "is their sum" + (f", and {proved} are proved optimal on their own" if proved else "")
        )
    elif report.get("tiles", 1) > 1:
        lines.append(
            f"solved in {report['tiles']} tiles, which is not exact; tiles = false avoids it"
        )
    if not report["hierarchically_consistent"]:
        lines.append(
            f"higher-order energy {report['higher_order_energy']:.10g} is only an upper bound, "
            "as the network is not hierarchically consistent"
        )
    return lines


def describe_proof(report: Report) -> str:
    share, gap = report.get("fixed_share"), report["gap"]
    cuts = "" if share is None else f"; cuts fixed {share:.1%} of the nodes"
    if report.get("optimal"):
        return f"proved optimal{cuts}"
    percent = f" ({100 * gap / abs(report['energy']):.3g}%)" if report["energy"] else ""
    stopped = report.get("proof_stopped")
    limit = f"; the proof stopped at the {stopped}" if stopped not in (None, "converged") else ""
    return f"lower bound {report['lower_bound']:.10g}, gap {gap:.6g}{percent}{cuts}{limit}"


def describe_evaluation(report: Report) -> str:
    both, seen = (report["unaries"], report), len(report["seen_in_training"])
    rows = [
        [
            "",
            "unaries",
            "inference",
            "unaries IoU",
            "inference IoU",
            "precision",
            "F1",
            "size error",
        ]
    ]
    for name, own in report["per_class"].items():
        figures = [part["per_class"][name][key] for key in ("accuracy", "iou") for part in both]
        error = "-" if own["size_error"] is None else f"{100 * own['size_error']:+.1f}"
        rows.append([name, *map(_percent, [*figures, own["precision"], own["f1"]]), error])
    means = [part[key] for key in ("class_average", "mean_iou") for part in both]
    rows += [
        [""] * 8,
        ["class average", *map(_percent, means), "", _percent(report["mean_f1"]), ""],
    ]
    overall = {"global": "global_accuracy", "near outlines": "outline_accuracy", "kappa": "kappa"}
    for title, key in overall.items():
        rows.append([title, *(_percent(part[key]) for part in both), *[""] * 5])
    return (
        f"Accuracy in percent on {count_of(report['images'], 'image')} ({report['dataset']}, "
        f"{report['split']}), {report['cpu_seconds_per_image']:.2f} CPU-seconds each\n"
        + align_columns(rows)
        + (f"\nThe model was trained on {seen} of them, which flatters it." if seen else "")
        + ("\nEach point is weighted by the area that it stands for." if report["areas"] else "")
        + (f"\n\n{_describe_areas(report['areas'])}" if report["areas"] else "")
        + (f"\n\n{_describe_objects(report['objects'])}" if report["objects"] else "")
        + (f"\n\n{_describe_regions(report['regions'])}" if report["regions"] else "")
        + "".join(f"\n\n{fill(note, 100)}" for note in report["notes"])
    )


def _describe_regions(rows: list[Report]) -> str:
    keys = "true_share", "found_share", "iou"
    lines = [["region and class", "true share", "found share", "IoU"]]
    for row in (row for row in rows if row["true_share"] or row["found_share"]):
        title = printable(f"{row['region']}: {row['class']}")
        lines.append([title, *(_percent(row[key]) for key in keys)])
    return align_columns(lines)


def describe_sample(record: Report) -> str:
    total, rows = sum(each["size"] for each in record["classes"]), [["class", "share", "points"]]
    for each in record["classes"]:
        rows.append(
            [printable(each["name"]), _small_share(each["size"] / total), str(each["points"])]
        )
    count = sum(each["points"] for each in record["classes"])
    maps = count_of(len(record["images"]), "label map")
    return (
        f"{count} points, drawn {record['design']} from {maps} with "
        f"seed {record['seed']}\n{align_columns(rows)}"
    )


def describe_points(report: Report) -> str:
    sample, keys = report["sample"], ("accuracy", "precision", "iou")
    rows = [
        [printable(n), *(_percent(own[k]) for k in keys)] for n, own in report["per_class"].items()
    ]
    rows += [["global", _percent(report["global_accuracy"]), "", ""]]
    lines = [
        f"Accuracy in percent at {sample['labelled']} points, drawn {sample['design']}. Each is "
        "weighted by the area that it stands for.",
        align_columns([["", "accuracy", "precision", "IoU"], *rows]),
        f"\n{_describe_areas(report['areas'])}",
    ]
    if sample["open"]:
        lines.append(
            f"{sample['open']} more points have no class yet. They would narrow the intervals."
        )
    if sample["unsure"]:
        lines.append(
            f"{sample['unsure']} points that could not be told are left out. If they are mostly of "
            "one class, its share is too low."
        )
    return "\n".join(lines)


def _describe_objects(by_class: Report) -> str:
    rows = [
        ["objects", "true", "found", "F1 at 0.5", "F1 at 0.75", "merges", "splits", "count error"]
    ]
    for name, own in by_class.items():
        true, found, merges, splits = (f"{own[k]:,}" for k in ("true", "found", "merges", "splits"))
        f1s, error = (_percent(own["f1_50"]), _percent(own["f1_75"])), own["median_count_error"]
        rows.append([name, true, found, *f1s, merges, splits, _percent(error)])
    return (
        f"{align_columns(rows)}\nF1 matches objects at that IoU. The count error is the median "
        "image's, in percent."
    )


def _describe_areas(areas: Report) -> str:
    rows, unsampled = [["", "points", "mapped", "corrected", f"{areas['level']:.0%} interval"]], []
    shares = [["", *rows[0][2:]]]
    for name, own in areas["per_class"].items():
        keys = "mapped_share", "share", "share_low", "share_high"
        mapped, corrected, low, high = (f"{100 * own[key]:.2f}" for key in keys)
        shares.append([name := printable(name), mapped, corrected, f"{low} to {high}"])
        mapped, corrected, low, high = (
            _size(own[key]) for key in ("mapped", "corrected", "low", "high")
        )
        rows.append([name, str(own["points"]), mapped, corrected, f"{low} to {high}"])
        if own["mapped"] and not own["points"]:
            unsampled.append(repr(name))
    caution = areas["assumes"]
    if unsampled:
        caution += (
            f" No point lies on what is mapped as {' or '.join(unsampled)}, so that area is not "
            "corrected, and widens every interval."
        )
    heading = f"Area in {areas['unit']}, corrected by {areas['points']} reference points"
    tables = f"Share in percent\n{align_columns(shares)}\n\n{heading}\n{align_columns(rows)}"
    return f"{tables}\n{fill(caution, 100)}"


def describe_measurements(rows: list[Report]) -> str:
    """Format a table of classes for each image. Classes that an image lacks are left out."""
    tables = []
    for (image, region, unit), own in groupby(
        rows, lambda r: (r["image"], r.get("region"), r["unit"])
    ):
        lines = [["class", "pixels", "share", f"size ({unit})", "objects"]]
        for row in own:
            if row["pixels"]:
                figures = f"{row['pixels']:,}", _small_share(row["share"]), _size(row["size"])
                lines.append([printable(row["class"]), *figures, f"{row['objects']:,}"])
        if unit == "pixels":
            lines = [line[:3] + line[4:] for line in lines]
        title = image if region is None else f"{image}, region {region}"
        tables.append(f"{printable(title)}\n{align_columns(lines)}")
    return "\n\n".join(tables)


def describe_summary(rows: list[Report]) -> str:
    """Format a batch's summary: a table for each unit."""
    tables = []
    for (unit, images), own in groupby(rows, key=lambda row: (row["unit"], row["images"])):
        lines = [
            ["class", "mean share", "95% interval", "objects", "5%", "25%", "median", "75%", "95%"]
        ]
        for row in own:
            low, high = row["share_low"], row["share_high"]
            shares = (
                _small_share(row["mean_share"]),
                "-" if low is None else f"{low:.2%} to {high:.2%}",
            )
            sizes = [
                "-" if v is None else _size(v) for k, v in row.items() if k.startswith("size_p")
            ]
            lines.append([printable(row["class"]), *shares, f"{row['objects']:,}", *sizes])
        tables.append(
            f"Over {images} images, with objects' sizes in {unit}\n{align_columns(lines)}"
        )
    return "\n\n".join(tables)


def describe_dataset(report: Report) -> str:
    splits = ", ".join(f"{count} {name}" for name, count in report["splits"].items())
    rows = [["name", "stored value", "colour", "pixels", "images"]]
    for row in report["classes"]:
        values = ", ".join(row["values"][:4]) + ("..." if len(row["values"]) > 4 else "")
        cells = row["color"] or "-", _small_share(row["share"]), str(row["images"])
        rows.append([row["name"], values or "-", *cells])
    if report["splits_are_drawn"]:
        splits += " (a seeded draw, as the data names no splits)"
    return f"Images: {splits}\n{align_columns(rows)}" if report["classes"] else f"Images: {splits}"


def describe_training(summary: Report) -> str:
    features = summary["features"]
    if features == "pretrained" and not summary["backbone"]:
        features = "the filters alone, as DINOv2 adds nothing"
    if bands := summary["bands"]:
        with_or_without = "with" if bands["uses_dinov2"] else "without"
        features = f"{count_of(len(bands['names']), 'band')}, {with_or_without} DINOv2"
    heading = (
        f"{summary['model']}: {len(summary['classes'])} classes, "
        f"{count_of(summary['images'], 'image')}, "
        f"features: {features}\n"
    )
    if objects := summary["objects"]:
        help_of_sam = ", with the help of SAM 2" * objects["uses_sam"]
        heading += f"It tells apart the objects of {', '.join(objects['classes'])}{help_of_sam}.\n"
    counted = summary["held_out_objects"]
    if "unaries" not in (accuracy := summary["held_out_accuracy"]):
        return f"{heading}Its accuracy is unknown, as too few labels could be held out."
    keys, images = ("global_accuracy", "class_average", "mean_iou"), accuracy["unaries"]["images"]
    rows = [
        [structure, *(_percent(figures[key]) for key in keys)]
        for structure, figures in accuracy.items()
        if figures["images"] == images  # the others cannot be compared with these
    ]
    where = "under the strokes alone" if summary["scribbles"] else "at full size"
    return (
        f"{heading}Accuracy in percent {where}, on {images} held-out images or parts of images:\n"
        + align_columns([["", "global", "class average", "mean IoU"], *rows])
        + (f"\n\n{_describe_objects(counted)}" if counted else "")
    )


def describe_tuning(report: Report) -> str:
    keys = "global_accuracy", "class_average", "mean_iou", "outline_accuracy"
    titles = {"unaries": "not refined", "start": "before tuning", "tuned": "tuned"}
    rows = [[title, *(_percent(report[row][key]) for key in keys)] for row, title in titles.items()]
    over_unaries, over_start = (100 * report[f"gain_over_{row}"] for row in ("unaries", "start"))
    verdict = (
        f"Gain in the mean of the first three: {over_unaries:+.2f} points over the scores alone, "
        f"{over_start:+.2f} from tuning."
    )
    if max(over_unaries, over_unaries - over_start) <= 0:
        verdict += "\nThere is no gain: refining does not help these scores."
    if over_start <= 0:
        verdict += "\nThere is no gain from tuning, so the file has the starting weights."
    return (
        f"{report['config']}: weights fitted on {len(report['searched'])} images\n"
        f"Accuracy in percent on {len(report['held_out'])} others, which the search did not see:\n"
        + align_columns([["", "global", "class average", "mean IoU", "near outlines"], *rows])
        + f"\n{verdict}"
    )


def align_columns(rows: list[list[str]]) -> str:
    """Format rows as a table, with the first column flush left and the others flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows
    )


def _percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{100 * fraction:.1f}"


def _size(size: float) -> str:
    return f"{size:,.0f}" if size >= 10_000 else f"{size:.5g}"


def _small_share(share: float) -> str:
    return "<0.01%" if 0 < share < 1e-4 else f"{share:.2%}"
