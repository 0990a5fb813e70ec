from ahnseg.workers.pool import Pool
from ahnseg.workers.tasks import Failure


def test_a_dead_worker_costs_one_item():
    # Workers must be able to import the task: exec(shared, item) runs with the item as globals.
    items = [{"n": number} for number in range(5)]
    results = Pool(2).map(exec, "import os\nif n == 1: os._exit(9)", items)
    assert {item["n"]: isinstance(result, Failure) for item, result in results} == {
        number: number == 1 for number in range(5)
    }
