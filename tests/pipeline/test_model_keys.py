from dataclasses import dataclass, fields

import numpy as np

from ahnseg.io.npz import flatten, unflatten
from ahnseg.pipeline.model_file import ARRAY_KEYS, JSON_KEYS

NOT_STORED = {
    "ClassTable": {"greys_identify", "beside_coloured_masks", "merges_objects"},
    "BandPreprocessing": {"insists", "ranges", "projection"},
}


def test_every_field_has_a_key_of_its_own():
    for kind, keys in (ARRAY_KEYS | JSON_KEYS).items():
        names = {field.name for field in fields(kind)} - NOT_STORED.get(kind.__name__, set())
        assert set(keys) == names, kind
        assert len(set(keys.values())) == len(keys)


def test_a_renamed_field_keeps_its_key():
    @dataclass
    class Renamed:
        offset: np.ndarray
        gains: tuple[np.ndarray, ...]

    keys = {Renamed: {"gains": "weights", "offset": "bias"}}
    stored = {"blend.weights.0": np.array(2), "blend.bias": np.array(5)}
    record = unflatten(Renamed, stored, "blend", keys)
    assert (record.gains, record.offset) == ((2,), 5)
    assert flatten(record, "blend", keys) == stored
