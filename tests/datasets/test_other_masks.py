import numpy as np
import pytest
from PIL import Image
from scenes import street, write_pair

from ahnseg import AhnsegError, open_dataset


def save(path, mask):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(mask).save(path)


def test_other_masks_replace_or_join_a_data_sets_own(streets, tmp_path):
    own = street(10)[1]
    save(tmp_path / "S10.png", 3 - own)
    for both, expected in ((False, [3 - own]), (True, [own, 3 - own])):
        dataset = open_dataset("folder", streets, masks=tmp_path, both_masks=both)
        present, missing = dataset.split("test")[:2]
        assert np.array_equal(present.load_all(dataset.classes)[1], expected)
        with pytest.raises(AhnsegError, match=r"s11\.png: no such file"):
            missing.load_all(dataset.classes)


def test_a_stem_in_two_splits_needs_sub_folders(tmp_path):
    for seed, split in enumerate(("train", "test")):
        write_pair(tmp_path / "d" / split, "a", *street(seed))
    save(tmp_path / "m/a.png", street(5)[1])
    with pytest.raises(AhnsegError, match=r"holds no mask.*train/a\.png"):
        open_dataset("folder", tmp_path / "d", masks=tmp_path / "m")
    save(tmp_path / "m/test/a.png", street(6)[1])
    dataset = open_dataset("folder", tmp_path / "d", masks=tmp_path / "m")
    assert np.array_equal(dataset.split("test")[0].load(dataset.classes)[1], street(6)[1])


def test_evaluate_scores_against_them(run, streets, street_model, tmp_path):
    for seed in range(10, 14):
        save(tmp_path / f"m/s{seed}.png", (street(seed)[1] + 1) % 4)
    data = "--dataset", "folder", "--root", streets, "--model", street_model, "-j", "1"
    last_row = run("evaluate", *data, "--masks", "m").stdout.splitlines()[-1]
    assert float(last_row.split()[-1]) < 5
    assert "check --masks" in run("evaluate", *data, "--masks", "nowhere", status=1).stderr
    assert "needs --masks" in run("train", *data[:4], "--both-masks", status=2).stderr
