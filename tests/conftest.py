import logging
import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from huggingface_hub import constants
from particles import LIGHT, write_particles
from scenes import COLOURS, NAMES, write_streets
from stacks import write_volumes

import ahnseg
from ahnseg.cli.main import cli

# Tests that move XDG_CACHE_HOME must not download DINOv2 again.
os.environ["HF_HUB_CACHE"] = constants.HF_HUB_CACHE
# The tests run side by side, so each gets one core unless it asks for more jobs.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"


@pytest.fixture(scope="session")
def streets(tmp_path_factory):
    root = tmp_path_factory.mktemp("streets")
    for split, seeds in (("train", range(8)), ("val", range(8, 10)), ("test", range(10, 14))):
        write_streets(root / split, seeds)
    rows = [f"{name},#{bytes(colour).hex()}" for name, colour in zip(NAMES, COLOURS, strict=True)]
    (root / "classes.csv").write_text("\n".join(["name,color", *rows]))
    return root


@pytest.fixture(scope="session")
def street_model(streets, tmp_path_factory):
    """The path of a small model on DINOv2. Its training stages are in `cache` beside it."""
    path = tmp_path_factory.mktemp("model") / "streets.npz"
    dataset = ahnseg.open_dataset("folder", streets)
    ahnseg.train(dataset, path, quick=True, features="pretrained", cache=path.parent / "cache")
    return path


@pytest.fixture(scope="session")
def ball_model(tmp_path_factory):
    """The path of a small model of volumes."""
    root = write_volumes(tmp_path_factory.mktemp("balls"), range(3))
    dataset = ahnseg.open_dataset("folder", root)
    ahnseg.train(dataset, root / "balls.npz", quick=True, features="textons", cache=root / ".cache")
    return root / "balls.npz"


@pytest.fixture(scope="session")
def msrc_root():
    root = os.environ.get("AHNSEG_MSRC_ROOT")
    if not root:
        pytest.skip("set AHNSEG_MSRC_ROOT to run the tests on MSRC")
    return Path(root)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in an empty folder, and require its exit status and no traceback."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, status=0, stdin=None):
        result = CliRunner().invoke(cli, list(map(str, arguments)), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert "unexpected" not in result.stderr
        return result

    yield invoke
    log = logging.getLogger("ahnseg")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def particle_model(tmp_path_factory):
    """The path of a small model of objects. Its data set is the folder that it lies in."""
    root = tmp_path_factory.mktemp("particles")
    write_particles(root / "train", range(4))
    write_particles(root / "test", range(4, 6))
    (root / "classes.csv").write_text("name\nbackground\nparticle\n")
    dataset = ahnseg.open_dataset("folder", root)
    ahnseg.train(dataset, root / "particles.npz", cache=root / ".cache", **LIGHT)
    return root / "particles.npz"
