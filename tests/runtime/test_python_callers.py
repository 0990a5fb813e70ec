"""What only a Python program can run into."""

import multiprocessing
import threading

import numpy as np
import pytest
from brute_force import random_labels, random_network
from scenes import street

import ahnseg
from ahnseg.errors import param, spelled_as_flags
from ahnseg.image import image
from ahnseg.runtime import compiled
from ahnseg.workers.pool import choose_workers


@pytest.mark.parametrize("given", [3, np.uint8(3), [3], np.array([3])])
def test_ignore_index_may_be_one_number(given, streets):
    photo, labels = street(0)
    assert 3 not in ahnseg.refine_labels(photo, labels, ignore_index=given, config="unaries").labels
    assert len(ahnseg.open_dataset("folder", streets, ignore_index=given).classes) == 3
    with pytest.raises(ahnseg.AhnsegError, match="whole number"):
        ahnseg.open_dataset("folder", streets, ignore_index="3")


def test_a_network_may_be_given_by_its_path(tmp_path):
    network, path = random_network(0), tmp_path / "n.npz"
    ahnseg.save_network(network, path)
    labels = random_labels(network, 0)
    assert ahnseg.energy(path, labels) == ahnseg.energy(network, labels)
    base = labels[: network.layer_sizes[0]]
    assert ahnseg.higher_order_energy(path, base) == ahnseg.higher_order_energy(network, base)
    assert ahnseg.strict_pn(path, [[0]], gamma_max=1).node_count == network.node_count + 1


def test_a_daemon_process_does_its_own_work(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert list(choose_workers(2).map(pow, 2, [3])) == [(3, 8)]


@pytest.mark.parametrize(
    ("given", "keyword", "flag"),
    [
        (["ignore_index", 0], "ignore_index=0", "--ignore-index 0"),
        (["ignore_index", []], "ignore_index=[]", "--ignore-index none"),
        (["images", "a/*"], "images='a/*'", "--images 'a/*'"),
        (["hold_out", False], "hold_out=False", "--no-hold-out"),
        (["kind"], "`kind`", "--unary-kind"),
    ],
)
def test_a_parameter_is_a_keyword_in_python_and_a_flag_in_a_command(given, keyword, flag):
    assert param(*given) == keyword
    with spelled_as_flags():
        assert param(*given) == flag


def test_workers_spell_as_their_caller_does():
    workers = choose_workers(2)
    assert list(workers.map(param, "scale", [2])) == [(2, "scale=2")]
    with spelled_as_flags():
        assert list(workers.map(param, "scale", [2])) == [(2, "--scale 2")]


def test_a_file_name_that_looks_like_a_flag_is_not_reworded():
    with pytest.raises(ahnseg.AhnsegError, match=r"^my --scale 2\.png: no such file"):
        ahnseg.segment("my --scale 2.png")


def test_a_thread_that_computes_an_attribute_holds_no_lock(monkeypatch):
    """A fork would inherit such a lock, with no thread left to release it."""
    both_inside = threading.Barrier(2, timeout=20)
    monkeypatch.setattr(image, "to_lab", lambda _: both_inside.wait())
    other = threading.Thread(target=lambda: image.Image.of(street(0)[0]).lab)
    other.start()
    assert image.Image.of(street(1)[0]).lab in (0, 1)
    other.join()


def test_kernels_of_another_numba_have_another_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    usual = compiled._kernel_folder.__wrapped__()
    monkeypatch.setattr(compiled.numba, "__version__", "0.1")
    assert compiled._kernel_folder.__wrapped__() != usual
