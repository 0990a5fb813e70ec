import pytest

from ahnseg import AhnsegError
from ahnseg.labels.class_table import read_class_file


def test_a_label_maps_odd_colours_are_read_or_refused_and_never_become_names(tmp_path):
    path = tmp_path / "labelmap.txt"
    path.write_text("background:0;0;0::\ncat:128;0;0::\n")
    rows = read_class_file(path, [])
    assert [(row.name, row.colour) for row in rows] == [
        ("background", (0, 0, 0)),
        ("cat", (128, 0, 0)),
    ]
    path.write_text("background:0,0.5,0::\ncat:128,0.5,0::\n")
    with pytest.raises(AhnsegError, match="line 1: the color"):
        read_class_file(path, [])
