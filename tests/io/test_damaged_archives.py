"""Mutated files give the same result or our own error, and declared sizes are not believed."""

import io
import tracemalloc
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from brute_force import random_network
from scenes import street

import ahnseg

PHOTO, TRUTH = street(0)
SCORES = 0.9 * np.eye(4, dtype=np.float32)[TRUTH] + 0.025


@pytest.fixture(params=["network", "model", "scores"])
def stored(request, tmp_path, street_model):
    """A file, and a function that gives something to compare from its path."""
    path = tmp_path / "file.npz"
    if request.param == "network":
        ahnseg.save_network(random_network(0), path)
        return path, lambda: ahnseg.solve(path).energy
    if request.param == "model":
        path.write_bytes(street_model.read_bytes())
        return path, lambda: ahnseg.load_model(path).fingerprint
    np.savez_compressed(path, scores=SCORES)
    return path, lambda: ahnseg.refine(PHOTO, path, config="unaries").solution.energy


def test_changed_bytes(stored):
    (path, use), random, refused = stored, np.random.default_rng(0), 0
    whole, expected = path.read_bytes(), use()
    for trial in range(90):
        # Most of the structure lies near the two ends.
        place = random.integers(*[(0, 200), (-400, 0), (0, len(whole))][trial % 3]) % len(whole)
        tail = b"" if trial % 5 == 0 else random.bytes(1) + whole[place + 1 :]
        path.write_bytes(whole[:place] + tail)
        try:
            assert use() == expected
        except ahnseg.AhnsegError as error:
            refused += 1
            assert str(error).startswith(str(path))
    assert refused > 30


def test_changed_arrays(stored):
    (path, use), random = stored, np.random.default_rng(0)
    arrays = dict(np.load(path))
    changes = [
        lambda a: a.ravel()[:-1],
        lambda a: a[None, None],
        lambda a: np.full(a.shape, np.nan),
        lambda a: np.full(a.shape, -(2**62)),
        lambda a: np.zeros(a.shape, "U1"),
        lambda a: np.zeros(a.shape, complex),
        lambda a: np.zeros(a.shape, object),
        lambda a: np.zeros((0, 0)),
    ]
    refused = 0
    for name in random.permutation(list(arrays))[:8]:
        for change in changes:
            np.savez(path, **arrays | {name: change(arrays[name])})
            with suppress(ahnseg.AhnsegError):
                refused += 1
                assert use() is not None
                refused -= 1
    assert refused >= 6


@pytest.mark.parametrize("name", ["unused", "unary", "scores"])
def test_a_small_file_is_not_inflated_to_a_large_one(stored, name):
    (path, use), header = stored, io.BytesIO()
    use()
    arrays = {key: value for key, value in np.load(path).items() if key != name}
    np.savez(path, **arrays)
    declared = {"descr": "<f8", "fortran_order": False, "shape": (20_000_000,)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(f"{name}.npy", header.getvalue() + bytes(160_000_000))
    tracemalloc.start()
    with suppress(ahnseg.AhnsegError):
        use()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000_000
