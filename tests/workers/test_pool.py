import time

import psutil

from ahnseg.workers.pool import Pool
from ahnseg.workers.tasks import Failure


def test_a_dead_worker_costs_one_item():
    # Workers must be able to import the task: exec(shared, item) runs with the item as globals.
    items = [{"n": number} for number in range(5)]
    results = Pool(2).map(exec, "import os\nif n == 1: os._exit(9)", items)
    assert {item["n"]: isinstance(result, Failure) for item, result in results} == {
        number: number == 1 for number in range(5)
    }


def test_a_worker_that_dies_while_idle_costs_nothing():
    pool = Pool(2)
    for _, pid in list(pool.map(eval, "__import__('os').getpid()", [{}, {}])):
        psutil.Process(pid).kill()
        while (
            psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
            or psutil.Process(pid).num_threads() > 1
        ):
            time.sleep(0.01)
    assert [result for _, result in pool.map(eval, "1", [{}, {}])] == [1, 1]
