"""Random class tables and masks, written in every form and read back."""

import csv
import io

import numpy as np
import pytest
from labels.forms import COLOUR_FORMS, INDEX_FORMS
from PIL import Image

from ahnseg import open_dataset

WORDS = ["sky", "Straße", "a, b", "road; wet", 'the "edge"', "=cell", "12", "tree", "#1"]
HEADINGS = {
    "name": ["name", "Class", "class_name", "Label Name"],
    "index": ["index", "Class ID", "id", "Pixel Value"],
    "color": ["color", "Colour", "RGB", "hex"],
    "ignore": ["ignore", "exclude", "ignoreInEval"],
}


def write_masks(root, forms, values, random):
    """Three masks, each of which lacks one class. Returns their class numbers."""
    truths = []
    for number, (suffix, write) in enumerate(forms):
        shown = np.delete(np.arange(len(values)), number % len(values))
        blocks = random.permutation(np.resize(shown, 20)).reshape(4, 5)
        truths.append(blocks.repeat(3, 0).repeat(3, 1))
        for kind in ("images", "masks"):
            (root / kind).mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (15, 12)).save(root / f"images/{number}.png")
        write(root / f"masks/{number}.{suffix}", values[truths[-1]])
    return truths


def write_table(path, columns, random):
    """With shuffled rows and columns, and any of the headings, delimiters and encodings."""
    cells = {str(random.choice(HEADINGS.get(role, [role]))): own for role, own in columns.items()}
    header, buffer = list(random.permutation(list(cells))), io.StringIO()
    rows = [[cells[key][n] for key in header] for n in random.permutation(len(columns["name"]))]
    csv.writer(buffer, delimiter=random.choice([*",;\t"])).writerows([header, *rows])
    path.write_bytes(buffer.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16"])))


def names_read(root):
    dataset = open_dataset("folder", root)
    names = np.array([*dataset.classes.names, *[""] * 256])
    return [names[sample.load(dataset.classes)[1]] for sample in dataset.samples]


@pytest.mark.parametrize("form", INDEX_FORMS)
def test_index_masks_give_their_stored_values_with_no_table(tmp_path, form):
    for seed in range(3):
        random, root = np.random.default_rng(seed), tmp_path / str(seed)
        values = random.permutation(16)[:4]
        truths = write_masks(root, [INDEX_FORMS[form]] * 3, values, random)
        names = np.array([f"class {value}" for value in values])
        assert np.array_equal(names_read(root), names[truths])


@pytest.mark.parametrize("coloured", [False, True])
def test_names_land_on_their_values_in_any_mix_of_forms(tmp_path, coloured):
    forms = list((COLOUR_FORMS if coloured else INDEX_FORMS).items())
    for seed in range(60):
        random, root = np.random.default_rng(seed), tmp_path / str(seed)
        count = random.integers(3, 7)
        names, ignored = random.permutation(WORDS)[:count], np.arange(count) < seed % 2
        columns = {"name": names, "ignore": np.where(ignored, "True", "False")}
        if coloured:
            values = random.integers(256, size=(count, 3))
            spellings = [
                {"color": [f"#{bytes(c).hex()}" for c in values.tolist()]},
                {"color": [str(tuple(c)) for c in values.tolist()]},
                dict(zip("rgb", values.T, strict=True)),
            ]
            columns |= spellings[seed % 3]
        else:
            columns["index"] = values = random.permutation(16)[:count]
        chosen = dict(forms[n] for n in random.permutation(len(forms))[:3])
        truths = write_masks(root, list(chosen.values()), values, random)
        write_table(root / "classes.csv", columns, random)
        assert np.array_equal(names_read(root), np.where(ignored, "", names)[truths]), list(chosen)
