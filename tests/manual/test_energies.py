import numpy as np
import pytest
from manual.pages import ROOT, code_blocks


@pytest.mark.slow
def test_the_stereo_example_finds_the_true_disparities():
    ((_, code),), names = code_blocks(ROOT / "docs/energies.md"), {}
    # A strip is enough, and is much quicker.
    fewer_rows = "(each[200:260] for each in data.stereo_motorcycle())"
    exec(code.replace("data.stereo_motorcycle()", fewer_rows), names)
    truth, known = names["truth"], np.isfinite(names["truth"])
    alone, solved = (
        (np.abs(labels - truth)[known] <= 2).mean()
        for labels in (names["unary"].argmin(axis=2), names["disparity"])
    )
    assert alone < 0.5 and solved > 0.7
