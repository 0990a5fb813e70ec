"""An unexpected error is one line, and keeps its cause for whoever asks."""

import pytest
from click.testing import CliRunner
from scenes import write_photos

import ahnseg
from ahnseg.cli.main import cli
from ahnseg.workers.pool import Pool
from ahnseg.workers.tasks import InProcess, every_result


def broken(*_, **__):
    raise ZeroDivisionError("planted")


@pytest.mark.parametrize("place", ["batch.task.label_image", "batch.inputs.gather_images"])
@pytest.mark.parametrize(
    "words", ["segment a.png", "--debug segment a.png", "segment a.png --debug"]
)
def test_only_debug_prints_the_traceback(run, tmp_path, monkeypatch, place, words):
    write_photos(tmp_path, ["a.png"])
    monkeypatch.setattr(f"ahnseg.{place}", broken)
    result = CliRunner().invoke(cli, [*words.split(), "--features", "textons"])
    first, *rest = result.stderr.splitlines()
    assert result.exit_code == 1
    assert "unexpected ZeroDivisionError('planted')" in first
    assert any("in broken" in line for line in rest) == bool(rest) == ("--debug" in words)


@pytest.mark.parametrize("workers", [InProcess(), Pool(1)])
def test_a_tasks_error_is_chained_even_from_a_worker(workers):
    with pytest.raises(ahnseg.AhnsegError, match="unexpected") as raised:
        list(every_result(workers, None, exec, "def inner(): 1 / 0\ninner()", [{}]))
    cause = raised.value.__cause__
    assert isinstance(cause, ZeroDivisionError) or "in inner\nZeroDivisionError" in str(cause)


def test_evaluate_chains_the_cause_when_no_image_could_be_scored(
    streets, street_model, monkeypatch
):
    monkeypatch.setattr("ahnseg.analysis.image_scores.label_image", broken)
    with pytest.raises(ahnseg.AhnsegError) as raised:
        ahnseg.evaluate(ahnseg.open_dataset("folder", streets), street_model)
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_naming_the_file_does_not_drop_the_cause(tmp_path):
    (tmp_path / "cut.npz").write_bytes(b"PK and nothing more")
    with pytest.raises(ahnseg.AhnsegError, match=r"cut\.npz: damaged") as raised:
        ahnseg.load_network(tmp_path / "cut.npz")
    assert type(raised.value.__cause__).__name__ == "BadZipFile"
