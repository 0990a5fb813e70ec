import functools
import http.server
import io
import json
import threading
import zipfile

import numpy as np
import pytest
from PIL import Image
from scenes import street

from ahnseg import AhnsegError, load_model, open_dataset
from ahnseg.datasets import msrc
from ahnseg.datasets.msrc import CLASSES
from ahnseg.datasets.open_dataset import find_in_training

PHOTO, TRUTH = street(0)
SPLITS = {"Train.txt": "1_1_s.bmp\r\n", "Validation.txt": "", "Test.txt": "99_1_s.bmp\r\n"}


def bmp(pixels):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "BMP")
    return buffer.getvalue()


def write_zip(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def image_archive(path, names=("1_1_s", "99_1_s"), outer="MSRC_ObjCategImageDatabase_v2/"):
    sky_road_building_horse = np.uint8([[128] * 3, [128, 64, 128], [128, 0, 0], [128, 0, 128]])
    members = {f"{outer}Images/Thumbs.db": "x"}
    for name in names:
        members[f"{outer}Images/{name}.bmp"] = bmp(np.dstack([PHOTO, 0 * TRUTH]))
        members[f"{outer}GroundTruth/{name}_GT.bmp"] = bmp(sky_road_building_horse[TRUTH])
    return write_zip(path, members)


@pytest.fixture
def server(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_fetch_fills_the_place_that_root_defaults_to(run, tmp_path, server, monkeypatch):
    monkeypatch.delenv("AHNSEG_MSRC_ROOT", raising=False)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    monkeypatch.setattr(msrc, "MSRC_IMAGES", f"{server}/images.zip")
    monkeypatch.setattr(msrc, "MSRC_SPLITS", f"{server}/splits.zip")
    assert "ahnseg data fetch msrc" in run("evaluate", "--dataset", "msrc", status=1).stderr
    image_archive(tmp_path / "images.zip")
    assert "splits.zip: download failed" in run("data", "fetch", "msrc", status=1).stderr
    (tmp_path / "images.zip").unlink()
    write_zip(tmp_path / "splits.zip", SPLITS)
    assert "2 images, 1 train, 0 val, 1 test" in run("data", "fetch", "msrc").stdout
    photo, labels = open_dataset("msrc").split("test")[0].load(CLASSES)
    assert np.array_equal(photo, PHOTO)
    assert np.array_equal(labels, np.uint8([5, 16, 0, 255])[TRUTH])


@pytest.mark.parametrize("member", ["../evil.txt", "a/../../evil.txt", "/evil.txt", "C:\\evil.txt"])
def test_members_that_escape_are_refused(run, tmp_path, member):
    write_zip(tmp_path / "bad.zip", {"Test.txt": "", member: "x"})
    assert "escape" in run("data", "fetch", "msrc", "bad.zip", "--root", "m", status=1).stderr
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["bad.zip", "m"]


def test_without_split_lists_only_unseen_images_are_scored(run, tmp_path):
    seen = load_model().seen_images[0]
    image_archive(tmp_path / "i.zip", (seen, "99_1_s"), outer="")
    assert "no split lists" in run("data", "fetch", "msrc", "i.zip", "--root", "m").stderr
    command = "evaluate", "--dataset", "msrc", "--root", "m", "--json", "-j", "1"
    result = run(*command)
    assert json.loads(result.stdout)["images"] == 1
    assert "has not seen" in result.stderr
    assert (
        f"has seen 1 of these 2 images in training (such as {seen})"
        in run(*command, "--split", "all").stderr
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_split_lists_as_people_save_them(tmp_path, encoding):
    zipfile.ZipFile(image_archive(tmp_path / "i.zip")).extractall(tmp_path)
    (tmp_path / "TEST.TXT").write_bytes('\r\n"99_1_S.BMP";\r\n\r\n1_1_s \r\n'.encode(encoding))
    assert [s.name for s in open_dataset("msrc", tmp_path).split("test")] == ["99_1_s", "1_1_s"]
    (tmp_path / "TEST.TXT").write_text("1_1_s.bmp\n7_7_s.bmp")
    with pytest.raises(AhnsegError, match=r"line 2 names '7_7_s\.bmp'"):
        open_dataset("msrc", tmp_path)


def test_the_bundled_model_learned_from_the_train_and_validation_lists(msrc_root):
    dataset = open_dataset("msrc", msrc_root)
    train, val, test = ({s.name for s in dataset.split(name)} for name in ("train", "val", "test"))
    assert (len(train), len(val), len(test)) == (276, 59, 256)
    assert set(load_model().seen_images) == train | val


def test_the_two_test_images_that_copy_training_images_are_known_by_their_pixels(msrc_root):
    dataset, model = open_dataset("msrc", msrc_root), load_model()
    originals = {
        sample.name: find_in_training(model, dataset, sample) for sample in dataset.split("test")
    }
    copies = {name: original for name, original in originals.items() if original}
    assert copies == {"1_26_s": "9_10_s", "1_27_s": "9_15_s"}
