"""Run benchmarks, and print their tables. docs/benchmarks.md has the results and the data."""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

from ahnseg.errors import AhnsegError
from ahnseg.runtime.threads import one_thread
from benchmarks import NAMES, load
from common.bench import Bench


def resolved(text: str) -> Path:
    return Path(text).resolve()


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="+", choices=NAMES, metavar="NAME", help=f"of: {', '.join(NAMES)}"
    )
    parser.add_argument("--data", type=resolved, default="data", help="the data sets' folder")
    parser.add_argument("--cache", type=resolved, help="a folder that keeps the trained models")
    parser.add_argument("--release", type=resolved, help="another release's source, to compare")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--tiny", action="store_true", help="only try the code, on small inputs")
    given = parser.parse_args(arguments)
    for name in given.names:
        with tempfile.TemporaryDirectory() as folder, one_thread():
            scratch = Path(folder)
            cache = given.cache or scratch / "cache"
            bench = Bench(given.data, cache, scratch, given.seeds, given.release, given.tiny)
            for table in load(name).run(bench):
                print(table.markdown(), end="\n\n", flush=True)


if __name__ == "__main__":
    logging.getLogger("ahnseg").setLevel(logging.ERROR)
    try:
        main(sys.argv[1:])
    except AhnsegError as error:
        sys.exit(str(error))
