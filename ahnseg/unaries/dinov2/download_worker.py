"""The process that downloads one file from the hub. It prints its news as lines of JSON.

Usage: python download_worker.py REPOSITORY FILE REVISION
"""

import json
import sys
from typing import Any

from huggingface_hub import constants, hf_hub_download
from huggingface_hub.errors import LocalEntryNotFoundError
from tqdm import tqdm


def tell(**news: object) -> None:
    print(json.dumps(news), flush=True)


class _Relay(tqdm):
    def update(self, n: Any = 1) -> None:
        tell(bytes=n)


def main(repository: str, file: str, revision: str) -> None:
    # With the usual 10 MB, a slow line would look like a dead one.
    constants.DOWNLOAD_CHUNK_SIZE = 1 << 16
    relay: Any = _Relay
    try:
        # The file is public, so the user's token is not sent.
        tell(
            path=hf_hub_download(repository, file, revision=revision, token=False, tqdm_class=relay)
        )
    except LocalEntryNotFoundError:
        tell(error="the hub cannot be reached")
    except Exception as error:  # the errors of its HTTP client can escape
        tell(error=" ".join(f"{type(error).__name__}: {error}".split())[:200])


if __name__ == "__main__":
    main(*sys.argv[1:])
