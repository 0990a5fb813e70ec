"""No command loses a file that was there before, unless it was ahnseg's own unchanged result."""

import os
import random
import shutil
from pathlib import Path

import click
import numpy as np
import pytest
from brute_force import random_network
from commands import commands
from maps import write_map
from PIL import Image
from scenes import street, strokes_on, write_scores
from stacks import balls, write_nifti, write_slices, write_zarr

import ahnseg
from ahnseg.io import suffixes
from ahnseg.io.write import write_output

EXPORTS = " ".join(f"--export={name}" for name in suffixes.EXPORTS)
REFINING = "--config pixel-crf -j1"
SCORING = "--root data --unaries scores --unary-kind logits -j1"
TRAINING = "train --root data --quick --features textons -j1"
OF_DATA = "data/images/s0.png data/masks/s1.png data/classes.csv"
# A command that writes to `out`, flags that change its result, and inputs to aim a flag at.
CASES = {
    "segment --output": (
        f"segment map.tif --labels rough.png --regions rough.png {REFINING} -o out {EXPORTS} "
        "--overlay --explain --save-network --summary out/summary.csv",
        "--confidence 0.2",
        "",
    ),
    "segment --output, of a folder": (
        f"segment data/images --labels data/masks {REFINING} -o out --export table",
        "--confidence 0.2",
        "",
    ),
    "segment --output, of Zarr": (
        f"segment v.zarr --labels v.nii {REFINING} -o out --export confidence",
        "--confidence 0.2",
        "",
    ),
    "segment --summary": (
        f"segment map.tif --labels rough.png --classes data/classes.csv {REFINING} --summary OUT",
        "--confidence 0.2",
        "map.tif rough.png data/classes.csv",
    ),
    "solve --output": ("solve network.npz -o out", "--method icm", ""),
    "compare --output": ("compare network.npz --methods icm -j1 -o out", "--methods trws", ""),
    "measure --output": (
        "measure rough.png --classes data/classes.csv -o OUT.csv",
        "--min-size 99",
        "data/classes.csv",
    ),
    "measure --objects": (
        "measure rough.png --classes data/classes.csv --objects OUT.csv",
        "--min-size 99",
        "data/classes.csv",
    ),
    "measure --plot": (
        "measure rough.png --images data/images/s0.png --plot OUT.png",
        "--min-size 99",
        "rough.png data/images/s0.png",
    ),
    "measure --object-image": (
        "measure slices --stack --images v.nii --object-image OUT.tif",
        "--min-size 999",
        "slices/slice0.png v.nii",
    ),
    "measure --object-image, as a folder": (
        "measure data/masks v.nii --object-image out",
        "--min-size 99",
        "",
    ),
    "measure --summary": (
        "measure data/masks --classes data/classes.csv --summary OUT.csv",
        "--min-size 99",
        "data/classes.csv",
    ),
    "measure --picture": (
        "measure data/masks/s0.png --images data/images/s0.png --within rough.png "
        "--picture OUT.png",
        "--min-size 99",
        "rough.png data/images/s0.png data/masks/s0.png",
    ),
    "sample --output": ("sample data/masks --count 9 -o OUT.geojson", "--seed 1", ""),
    "evaluate --errors": (
        f"evaluate {SCORING} --config unaries --errors out",
        "--config pixel-crf",
        "",
    ),
    "evaluate --confusion": (
        f"evaluate {SCORING} --config unaries --confusion OUT.png",
        "--config pixel-crf",
        f"{OF_DATA} scores/s2.npy",
    ),
    "tune --output": (
        f"tune {SCORING} --config start.toml -o OUT.toml",
        "--seed 1",
        f"{OF_DATA} scores/s2.npy start.toml",
    ),
    "train --output": (f"{TRAINING} --cache .stages -o OUT.npz", "--size 32", OF_DATA),
    "data check --output": ("data check data -o OUT.png", "--ignore-index 3", OF_DATA),
}
# These write only into a new folder, or one of their own.
FOLDERS = {
    "paint --output": "paint map.tif --no-browser --features textons -o data",
    "data example folder": "data example data",
}
READ_ONLY = {
    *("inputs", "networks", "folder", "--root", "--model", "--backbone", "--classes"),
    *("--unaries", "--labels", "--scribbles", "--regions", "--images", "--sam-folder"),
    "--within",
    "--points",  # to which `paint` adds the answers
    "--cache",  # in which training makes a folder of its own
}


@pytest.fixture
def ahnseg_in_workspace(run, tmp_path):
    write_scores(tmp_path / "data", tmp_path / "scores", range(3))
    Path("data/classes.csv").write_text("name\nsky\nroad\nhouse\npole\n")
    Path("start.toml").write_text('structure = "pixel-crf"\n')
    photo, labels = street(0)
    write_map("map.tif", photo)
    Image.fromarray(np.roll(labels, 3, axis=1)).save("rough.png")
    values, labels = balls(0, (6, 20, 24))
    write_zarr("v.zarr", values)
    write_nifti("v.nii", labels)
    write_slices(Path("slices"), labels)
    ahnseg.save_network(random_network(2), "network.npz")

    def invoke(line, output="out/result", status=0):
        words = [word.replace("OUT", output) if "OUT" in word else word for word in line.split()]
        return run(*words, status=status)

    return invoke


def contents():
    """Every file that a user would see."""
    visible = (path for path in Path().rglob("*") if not path.parts[0].startswith("."))
    return {path: path.read_bytes() for path in visible if path.is_file()}


def test_every_flag_that_names_a_path_is_covered():
    covered = {name.partition(",")[0] for name in (*CASES, *FOLDERS)}
    for words, command in commands().items():
        for option in command.params:
            name = max(option.opts, key=len)
            if isinstance(option.type, click.Path) and name not in READ_ONLY:
                assert " ".join([*words, name]) in covered


@pytest.mark.parametrize("case", CASES)
def test_only_our_own_unchanged_results_are_replaced(case, ahnseg_in_workspace):
    line, change, _ = CASES[case]
    chance, given = random.Random(case), contents()
    ahnseg_in_workspace(line)
    for turn in range(3):
        ours = [path for path in contents() if path not in given and ".bak" not in str(path)]
        ours = [path for path in ours if not path.name.startswith(".")]
        assert ours
        # Nothing is changed at first, so nothing need be kept. At last, everything is.
        changed = [path for path in ours if chance.random() < turn / 2]
        for path in changed:
            if path.name in ("summary.csv", "result"):  # a foreign one is refused
                path.write_bytes(path.read_bytes().replace(b",True,", b",by hand,"))
            elif chance.random() < 0.5:
                path.write_bytes(path.read_bytes() + b" ")
            else:
                path.write_bytes(chance.randbytes(20))
        before = contents()
        ahnseg_in_workspace(line if turn % 2 else f"{line} {change}")
        after = contents()
        assert {path: after[path] for path in given} == given
        for path in before.keys() - ours | set(changed):
            assert path.name.startswith(".") or before[path] in after.values(), path
        if not turn:
            assert after != before
            assert not list(Path().rglob("*.bak"))


@pytest.mark.parametrize("case", [name for name in CASES if CASES[name][2]])
def test_an_input_is_refused_under_any_name(case, ahnseg_in_workspace, tmp_path):
    line, _, inputs = CASES[case]
    chance, line = random.Random(case), line.partition("OUT")[0] + "OUT"
    Path("here").symlink_to(tmp_path)
    for number, path in enumerate(map(Path, inputs.split())):
        link = Path(f"link-{number}{path.suffix}")
        chance.choice([os.link, os.symlink])(path, link)
        before = contents()
        for name in (path, link, chance.choice([tmp_path, Path("here"), Path("data/..")]) / path):
            assert "is an input" in ahnseg_in_workspace(line, str(name), status=2).stderr
        assert contents() == before


@pytest.mark.parametrize("case", FOLDERS)
def test_a_folder_of_other_files_is_refused(case, ahnseg_in_workspace):
    before = contents()
    ahnseg_in_workspace(FOLDERS[case], status=1)
    assert contents() == before


def test_inputs_that_have_a_results_name_are_refused(ahnseg_in_workspace):
    shutil.copy("rough.png", "map.labels.png")
    shutil.copy("network.npz", "network.solution.npz")
    shutil.copy("data/classes.csv", "map.table.csv")
    shutil.copy("data/masks/s0.png", "energy-time.png")
    before = contents()
    for line, status in (
        ("segment map.tif --labels map.labels.png", 1),
        ("segment map.tif --labels rough.png --classes map.table.csv --export table", 1),
        ("compare energy-time.png --methods icm -o .", 2),
    ):
        assert "is an input" in ahnseg_in_workspace(line, status=status).stderr
    assert contents() == before


def test_labels_from_elsewhere_are_kept(ahnseg_in_workspace):
    theirs = write_map("map.labels.tif", street(1)[1]).read_bytes()
    ahnseg_in_workspace(f"segment map.tif --labels rough.png {REFINING}")
    assert [path.read_bytes() for path in Path().glob("map.labels.tif.*.bak")] == [theirs]


@pytest.mark.slow
def test_the_model_of_another_data_set_is_kept(ahnseg_in_workspace):
    shutil.copytree("data", "other")
    ahnseg_in_workspace(TRAINING)
    first = Path("model.npz").read_bytes()
    ahnseg_in_workspace(TRAINING.replace("data", "other") + " --size 32")
    assert [path.read_bytes() for path in Path().glob("*.bak")] == [first]


def test_python_saves_by_the_same_rule(tmp_path):
    photo, labels = street(0)
    Image.fromarray(photo).save(tmp_path / "a.png")
    Image.fromarray(strokes_on(labels)).save(tmp_path / "b.png")
    result = ahnseg.refine_labels(tmp_path / "a.png", tmp_path / "b.png", config="pixel-crf")
    for name in ("a.png", "b.png"):
        with pytest.raises(ahnseg.AhnsegError, match="is an input"):
            result.save(tmp_path / name)
    savers = {
        "c.png": result.save,
        "n.npz": lambda path: ahnseg.save_network(result.network, path),
        "m.npz": lambda path: ahnseg.save_model(ahnseg.load_model(), path),
    }
    for name, save in savers.items():
        (tmp_path / name).write_text(name)
        save(tmp_path / name)
        save(tmp_path / name)
    assert sorted(path.read_text() for path in tmp_path.glob("*.bak")) == sorted(savers)


def test_a_kept_file_is_never_replaced_by_a_later_one(tmp_path):
    (path := tmp_path / "a.csv").write_text("theirs")
    write_output(path, b"ours")
    (kept,) = tmp_path.glob("*.bak")
    kept.write_text("theirs, corrected")
    path.write_text("theirs")
    write_output(path, b"ours")
    assert {each.read_text() for each in tmp_path.glob("*.bak")} == {"theirs", "theirs, corrected"}


def test_a_pipe_or_a_folder_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, cause in ((tmp_path / "pipe", "a pipe or device"), (tmp_path, "a folder")):
        with pytest.raises(ahnseg.AhnsegError, match=cause):
            write_output(path, b"ours")
