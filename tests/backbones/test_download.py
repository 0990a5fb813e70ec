"""The first use of a backbone, against a hub of the test's own on loopback."""

import csv
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from huggingface_hub import constants
from PIL import Image
from released.releases import FOLDERS
from scenes import street, strokes_on, write_photos, write_streets

import ahnseg
from ahnseg.backbones import weights as backbone_weights
from ahnseg.backbones.dinov2 import DINOV2_SMALL
from ahnseg.errors import BackboneUnavailable
from ahnseg.pipeline.settings import _warn_of_fallback


class Hub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.requests.append((self.command, self.path, self.headers["Authorization"]))
        if self.server.silent:
            self.server.closing.wait(60)
            return False
        found = self.server.content and self.path.endswith(
            f"{DINOV2_SMALL.revision}/model.safetensors"
        )
        self.send_response(200 if found else 404)
        self.send_header("X-Repo-Commit", DINOV2_SMALL.revision)
        self.send_header("ETag", f'"{DINOV2_SMALL.digest}"')
        self.send_header("Content-Length", str(len(self.server.content) if found else 0))
        self.end_headers()
        return found

    def do_GET(self):
        if self.do_HEAD():
            self.wfile.write(self.server.content)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def weights():
    return backbone_weights.download_weights(DINOV2_SMALL).read_bytes()


def as_a_new_process():
    backbone_weights._load_dinov2.cache_clear()
    backbone_weights.load_sam.cache_clear()
    _warn_of_fallback.cache_clear()


@pytest.fixture
def hub(weights, street_model, tmp_path, monkeypatch):
    """Empty caches, and a hub that has nothing until it is given `content`."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.requests, server.content, server.silent = [], b"", False
    server.closing = threading.Event()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setenv("HF_ENDPOINT", address)
    # The hub's library has read the environment already.
    monkeypatch.setattr(constants, "ENDPOINT", address)
    template = address + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("HF_TOKEN", "made-up")
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(backbone_weights, "cache_folder", lambda: tmp_path / "cache")
    write_photos(tmp_path, ["a.png"])
    as_a_new_process()
    yield server
    as_a_new_process()
    server.closing.set()
    server.shutdown()
    server.server_close()


def report():
    return json.loads(Path("a.report.json").read_text())


def test_the_first_use_is_announced_and_a_warm_run_makes_no_request(hub, weights, run, tmp_path):
    hub.content = weights
    assert "Downloading facebook/dinov2-small (88 MB" in run("data", "fetch", "dinov2").stderr
    assert {token for *_, token in hub.requests} == {None}
    hub.requests.clear()
    (converted,) = tmp_path.glob("cache/backbones/*.npz")
    converted.write_bytes(converted.read_bytes()[:-1000])  # it is made again from the hub's cache
    assert "Downloading" not in run("segment", "a.png").stderr
    assert report()["model"]["backbone"]["digest"] == DINOV2_SMALL.digest
    assert not hub.requests


def test_parallel_jobs_download_once(hub):
    hub.content = b"weights"
    with ThreadPoolExecutor(3) as pool:
        paths = set(pool.map(backbone_weights.download_weights, [DINOV2_SMALL] * 3))
    assert [path.read_bytes() for path in paths] == [b"weights"]
    asked = [method for method, path, _ in hub.requests if path.endswith(".safetensors")]
    assert asked.count("GET") == 1


def test_wrong_bytes_are_refused(hub):
    hub.content = b"something else"
    with pytest.raises(BackboneUnavailable, match="wrong checksum"):
        backbone_weights.load_dinov2()


@pytest.mark.slow
def test_a_hub_that_never_answers_is_asked_once(hub, run):
    hub.silent = True
    run("segment", "a.png")
    assert report()["model"]["fallback"]
    assert len([path for _, path, _ in hub.requests if path.endswith(".safetensors")]) == 1


@pytest.mark.parametrize("preset", ["full", "fast"])
def test_the_textons_stand_in_and_a_rerun_redoes_their_results(hub, weights, run, preset):
    hub.content, command = b"something else", ("segment", "a.png", "--config", preset)
    assert run(*command).stderr.count("Going on with the textons") == 1
    assert report()["settings"]["features"] == "textons"
    assert "ahnseg data fetch dinov2" in report()["model"]["fallback"]
    next(Path("hub").glob("*/snapshots/*/model.safetensors")).resolve().unlink()
    hub.content = weights
    as_a_new_process()
    run(*command)
    assert report()["settings"]["features"] != "textons"
    assert report()["model"]["fallback"] is None


def test_with_no_stand_in_it_stops_and_gives_the_remedy(hub, run, streets, street_model):
    for command in (
        ("segment", "a.png", "--features", "pretrained"),
        ("segment", "a.png", "--features", "pretrained", "--config", "fast"),
        ("segment", "a.png", "--model", street_model),
        ("evaluate", "--root", streets, "--model", street_model),
        ("train", "--root", streets, "--features", "pretrained"),
    ):
        assert "run `ahnseg data fetch dinov2`" in run(*command, status=1).stderr
    assert not Path("a.labels.png").exists()


def test_nothing_but_the_bundled_model_falls_back(hub, run, streets):
    theirs = FOLDERS["0.13.0"] / "model.npz"  # which has textons too
    Image.fromarray(strokes_on(street(100)[1])).save("strokes.png")
    Path("data/classes.csv").parent.mkdir()
    Path("data/classes.csv").write_text("name\nsky\nroad\nbuilding\nsign\n")
    write_streets(Path("data/test"), [0])
    for command in (
        ("segment", "a.png", "--model", theirs),
        ("segment", "a.png", "--scribbles", "strokes.png"),
        ("train", "--root", streets),
        ("train", "--root", streets, "--quick"),
        ("evaluate", "--root", "data"),
        ("compare", "a.png"),
        ("paint", "a.png", "-o", "painted", "--no-browser"),
    ):
        said = run(*command, status=1).stderr
        assert "run `ahnseg data fetch dinov2`" in said
        assert "pass --features textons" in said
    with pytest.raises(BackboneUnavailable, match="features='textons'"):
        ahnseg.segment("a.png", theirs)
    assert not [*Path().glob("*.labels.png"), *Path().glob("*.npz")]
    run("segment", "a.png", "--model", theirs, "--features", "textons")


def test_a_summary_says_that_the_textons_stood_in(hub, run):
    run("segment", "a.png", "--summary", "summary.csv")
    (row,) = csv.DictReader(Path("summary.csv").read_text().splitlines())
    assert row["notes"].startswith("fallback: with no DINOv2, the textons alone")


def test_textons_by_name_make_no_request(hub, run):
    run("segment", "a.png", "--features", "textons")
    assert not hub.requests


def test_only_precise_asks_for_sam_and_it_never_goes_on_without(
    hub, weights, run, streets, street_model
):
    hub.content = weights
    run("segment", "a.png", "-o", "default")
    assert not [path for _, path, _ in hub.requests if "sam2" in path]
    for command in (("segment", "a.png"), ("compare", "a.png"), ("evaluate", "--root", streets)):
        model = ("--model", street_model) if "--root" in command else ()
        said = run(*command, *model, "--config", "precise", status=1).stderr
        assert said.count("run `ahnseg data fetch sam`") == 1
        assert "--sam-folder" in said
    assert not Path("a.labels.png").exists()
