import threading
import time

import numpy as np
import pytest
from skimage import data

import ahnseg
from ahnseg.runtime.threads import map_in_threads, using_cores


@pytest.mark.parametrize("cores", [1, 2, 3])
def test_nested_work_keeps_its_order_and_fills_exactly_its_cores(cores):
    busy, peaks, lock = set(), [], threading.Lock()

    def leaf(item):
        with lock:
            busy.add(item)
            peaks.append(len(busy))
        time.sleep(0.03)
        busy.remove(item)
        return item

    with using_cores(cores):
        found = map_in_threads(lambda n: map_in_threads(leaf, range(4 * n, 4 * n + 4)), range(3))
    assert np.ravel(found).tolist() == list(range(12))
    assert max(peaks) == cores


@pytest.mark.parametrize("items", [[0, 1], [1, 0]])
def test_a_failure_on_any_core_reaches_the_caller(items):
    with using_cores(2), pytest.raises(ZeroDivisionError):
        map_in_threads(lambda n: 1 / n, items)


def test_one_photo_gets_the_same_labels_on_several_cores():
    one, several = (ahnseg.segment(data.chelsea(), jobs=jobs) for jobs in (1, 3))
    assert np.array_equal(one.labels, several.labels)
    assert one.solution.energy == several.solution.energy
