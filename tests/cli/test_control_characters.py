import logging
import re
from pathlib import Path

import pytest
from click.testing import CliRunner
from PIL import Image
from scenes import street, write_pair

import ahnseg
from ahnseg.cli.main import cli

ODD = "a\x1b]0;title\x07\x9b2J\rb"
SPELLED = r"a\x1b]0;title\x07\x9b2J\rb"


def test_no_command_prints_a_names_escape_codes(run):
    write_pair(Path(ODD), ODD, *street(0))
    photo, mask = (f"{ODD}/{part}/{ODD}.png" for part in ("images", "masks"))
    for status, *command in (
        (0, "segment", photo, "--labels", mask, "--save-network"),
        (0, "solve", f"{ODD}.network.npz"),
        (0, "measure", mask),
        (0, "data", "check", ODD, "-o", f"{ODD}.png"),
        (0, "data", "example", f"{ODD}/new"),
        (1, "segment", f"{ODD}.gone", "--labels", mask, "--debug"),
    ):
        printed = run(*command, status=status).output
        assert SPELLED in printed and not re.search("[\x00-\x09\x0b-\x1f\x7f-\x9f]", printed)


def test_nor_does_clicks_own_complaint():
    assert SPELLED in CliRunner().invoke(cli, ["data", "check", "one", ODD]).stderr


def test_nor_does_a_warning_to_a_python_caller(tmp_path, caplog):
    write_pair(tmp_path / "test", "a", *street(0))
    Image.new("L", (2, 2)).save(tmp_path / f"test/images/{ODD}.png")
    with caplog.at_level(logging.WARNING):
        ahnseg.open_dataset("folder", tmp_path)
    assert SPELLED in caplog.text


@pytest.mark.parametrize("character", ["\x1b", "\x7f", "\x9b"])
def test_a_class_table_with_one_is_refused(tmp_path, character):
    write_pair(tmp_path, "a", *street(0))
    (tmp_path / "classes.csv").write_text(f"name\nsky\nro{character}ad\nhouse\npole", "utf-8")
    with pytest.raises(ahnseg.AhnsegError, match=r"classes.csv: line 3: .* not one plain line"):
        ahnseg.open_dataset("folder", tmp_path)
