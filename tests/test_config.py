import json

import numpy as np
import pytest

from ahnseg import AhnsegError, Config, load_config, potts_grid, solve
from ahnseg.config import STRUCTURES

TEXT = '# café\nmethod = "icm"\n\n[weights]\ncontrast = 2.5\n'


def test_presets_load_by_name():
    assert load_config("full") == Config()
    assert [load_config(name).structure for name in STRUCTURES] == list(STRUCTURES)
    assert not load_config("fast").mirror


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("text", [TEXT, TEXT.replace("\n", "\r\n"), TEXT.upper()])
def test_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    assert load_config(tmp_path / "c.toml") == Config(method="icm", weights={"contrast": 2.5})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('metod = "icm"', "unknown key 'metod'; did you mean 'method'"),
        ("[weights]\ncontrst = 1", "did you mean 'contrast'"),
        ('[weights]\nmethod = "icm"', "move it above"),
        ("contrast = 1", r"under a \[weights\]"),
        ("[weights]\ncontrast = nan", "contrast is nan"),
        ("[weights]\nsegment_truncation = 0.5", "0.499"),
        ('mirror = "no"', "true or false"),
        ("slic_sizes = 3", "a list"),
        ("max_iterations = 1.5", "whole number"),
        ("method = icm", "not valid TOML"),
        ("format_version = 3", "upgrade"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(AhnsegError, match=rf"c\.toml: .*{message}"):
        load_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    "wrong", [{"method": "icn"}, {"maxflow": 3}, {"max_iterations": 0}, {"time_limit": -1}]
)
def test_a_config_and_solve_refuse_an_option_in_the_same_words(wrong):
    with pytest.raises(AhnsegError) as from_config:
        Config(**wrong)
    with pytest.raises(AhnsegError) as from_solve:
        solve(potts_grid(np.zeros((2, 2, 2))), **wrong)
    assert str(from_config.value) == str(from_solve.value)


def test_numpy_numbers_become_plain_ones():
    config = Config(max_iterations=np.int64(3), weights={"contrast": np.float32(2)})
    assert json.dumps([config.max_iterations, config.weights]) == '[3, {"contrast": 2.0}]'
