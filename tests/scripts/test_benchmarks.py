import json
import math
import re
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from manual.pages import ROOT

import benchmark
import benchmarks
from ahnseg.errors import AhnsegError
from ahnseg.paint.kernel_regression import TUNING_FILE
from common.racing import Command, race
from common.table import Table

pytestmark = pytest.mark.slow

# For each benchmark: the start of a row, a column, and the range in which its figure must lie.
EXPECTED = {
    "bands": ("ahnseg", "farms", 80, 100),
    "clicks": ("particles: clicks, zoomed", "3", 70, 100),
    "corrections": ("With one stroke", "streets", 80, 100),
    "cut-outs": ("ahnseg", "strokes-1", 70, 100),
    "fields": ("From strokes", "streets", 60, 100),
    "filling": ("ahnseg", "streets", 70, 100),
    "forest": ("ahnseg", "Mean IoU", 70, 100),
    "growth": ("street", "Memory", 3, 40),
    "large": ("A volume", "MB", 100, 2000),
    "mosaics": ("A mosaic", "streets", 70, 100),
    "msrc": ("A tuned dense CRF", "Precise: global", 50, 100),
    "object-costs": ("MB for", "particles", 100, 2000),
    "objects": ("ahnseg", "Percent found", 60, 100),
    "page": ("640×480", "MB", 100, 2000),
    "partial-masks": ("19%", "streets", 60, 100),
    "photos": ("One call", "MB", 100, 1000),
    "pixel-sizes": ("Pixels half as wide", "No flag", 70, 100),
    "precise": ("`precise`", "VOC: mean IoU", 50, 100),
    "precise-elsewhere": ("`precise`", "streets", 70, 100),
    "proofs": ("Proved optimal", "MSRC", 2, 2),
    "refining": ("Coarse masks, ahnseg", "Global", 85, 100),
    "regions": ("True, strict", "streets", 90, 100),
    "solver": ("GCO's energy above", "Potts grids", 0, 5),
    "strokes": ("streets", "20 strokes", 80, 100),
    "thin-things": ("The default", "streets", 95, 100),
    "training": ("Training on streets", "MB", 100, 2000),
    "volumes": ("ahnseg", "balls", 50, 100),
}
NEEDS_PEERS = {"cut-outs", "msrc", "precise", "precise-elsewhere", "refining", "solver"}
has_peers = all(map(find_spec, ("autograd", "bkgco", "cv2", "pydensecrf")))


def figures_in(printed):
    """By row and column."""
    figures = {}
    for table in printed.strip().split("\n\n"):
        (_, *columns), _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
        for row, *cells in rows:
            shown = {column: cell for column, cell in zip(columns, cells, strict=True) if cell}
            figures |= {(row, name): float(cell.replace(",", "")) for name, cell in shown.items()}
    return figures


@pytest.mark.parametrize("name", benchmarks.NAMES)
def test_each_benchmark_runs_on_a_tiny_input(name, tiny_data, capsys):
    if name in NEEDS_PEERS and not has_peers:
        pytest.skip('run `pip install ".[peers]"` to test the benchmarks that have rivals')
    if name == "page" and not shutil.which("chromium"):
        pytest.skip("install chromium to test the page's benchmark")
    flags = [f"--data={tiny_data}", f"--cache={tiny_data / 'cache'}", "--tiny", "--seeds", "0"]
    benchmark.main([name, *flags, *([f"--release={ROOT}"] if name in ("page", "photos") else [])])
    figures, (row, column, least, most) = figures_in(capsys.readouterr().out), EXPECTED[name]
    assert all(map(math.isfinite, figures.values()))
    (figure,) = (figures[key] for key in figures if key[0].startswith(row) and key[1] == column)
    assert least <= figure <= most


def test_the_manual_gives_every_benchmarks_command():
    page = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    commands = re.findall(r"scripts/benchmark\.py((?: [a-z][a-z-]*)+)", page)
    assert {name for names in commands for name in names.split()} == set(benchmarks.NAMES)


def test_missing_data_is_named(tmp_path):
    with pytest.raises(AhnsegError, match=r"has no fields/\*/test; data/README.md says"):
        benchmark.main(["fields", f"--data={tmp_path}"])


def test_a_table_shows_means_and_leaves_gaps():
    table = Table("IoU")
    table.add_row("a", {"x": 70, "y": 1234.5})
    table.add_column("x", {"a": 71, "b": 0.05})
    assert table.with_means().markdown().splitlines() == [
        "| IoU | x | y | Mean |",
        "| --- | --: | --: | --: |",
        "| a | 70.5 | 1,234 | 652 |",
        "| b | 0.0500 |  | 0.0500 |",
    ]


def test_a_commands_memory_is_its_own(tmp_path):
    ballast = bytearray(b"x") * 300 * 2**20
    (finished,) = race([Command(["--version"])], tmp_path)
    assert finished.output.startswith("ahnseg") and 5 < finished.megabytes < len(ballast) / 2**21


def test_cross_validation_judges_a_change(tiny_data, capsys, monkeypatch):
    import cross_validate

    monkeypatch.setattr(cross_validate, "cache_folder", lambda: tiny_data)
    change = "--set=crops=1"
    cross_validate.main([str(tiny_data / "fields/streets"), "--seeds=1", change])
    assert float(re.search(r"unaries ([\d.]+)", capsys.readouterr().out)[1]) > 70


@pytest.mark.skipif(not has_peers, reason='run `pip install ".[peers]"` to test tuning')
def test_tuning_the_spreading_moves_its_constants(tiny_data, tmp_path):
    import tune_spreading

    field, output = tiny_data / "fields/streets", tmp_path / "new.json"
    tune_spreading.main([str(field), "--rounds=1", "--steps=1", f"--output={output}"])
    old, new = (json.loads(Path(path).read_text()) for path in (TUNING_FILE, output))
    assert old.keys() == new.keys() and old != new
