"""Downloading a backbone's weights from the Hugging Face hub, with a bound on the wait.

Behind a firewall the hub's client retries for minutes, and cannot be interrupted. So it runs in a
process of its own, `download_worker.py`, which is ended if nothing arrives.
"""

import json
import logging
import os
import queue
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from ahnseg.errors import BackboneUnavailable, param
from ahnseg.files.identity import digest
from ahnseg.files.locking import locked
from ahnseg.runtime.messages import log, progress_bar
from ahnseg.runtime.places import cache_folder
from ahnseg.unaries.backbone import Backbone

WEIGHTS = "model.safetensors"
PATIENCE = 12.0
SECONDS_BEFORE_RETRYING = 600
# Once one of these changes, an earlier failure says nothing about the next try.
_NETWORK_SETTINGS = ("HF_ENDPOINT", "HF_HUB_OFFLINE", "HF_HUB_CACHE", "HTTPS_PROXY", "https_proxy")
_BYTES = 88_249_960


def hub_weights(backbone: Backbone, patience: float, insist: bool = False) -> Path:
    """The file in the hub's cache. Of several processes that want it, only one downloads it.

    After a failure, none tries again for a while, unless it is told to `insist`.
    """
    if path := _in_hub_cache(backbone):
        return path
    folder = cache_folder() / "backbones"
    settings = ascii([os.environ.get(name) for name in _NETWORK_SETTINGS])
    failure_note = folder / f"failure-{digest(settings.encode())}.txt"
    with ExitStack() as stack:
        with suppress(OSError):  # the hub's client has a lock too, though no bound on its wait
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
        if path := _in_hub_cache(backbone):
            return path
        with suppress(OSError):
            age = abs(time.time() - failure_note.stat().st_mtime)
            if age < SECONDS_BEFORE_RETRYING and not insist:
                raise BackboneUnavailable(failure_note.read_text(errors="replace"))
        try:
            return _download(backbone, patience)
        except BackboneUnavailable as error:
            with suppress(OSError):
                failure_note.write_text(str(error), errors="replace")
            raise


def _in_hub_cache(backbone: Backbone) -> Path | None:
    """This makes no request, which a download call may do even with a warm cache."""
    from huggingface_hub import try_to_load_from_cache

    found = try_to_load_from_cache(backbone.source, WEIGHTS, revision=backbone.revision)
    return Path(found) if isinstance(found, str) else None


def _download(backbone: Backbone, patience: float) -> Path:
    # The first use is announced even where only warnings are shown.
    announce = log.info if log.isEnabledFor(logging.INFO) else log.warning
    announce(
        "Downloading %s (%d MB, Apache-2.0) from huggingface.co. This happens once.",
        backbone.source,
        _BYTES / 1e6,
    )
    worker = Path(__file__).with_name("download_worker.py")
    command = [sys.executable, "-P", str(worker), backbone.source, WEIGHTS, backbone.revision]
    # Plain HTTP reports its progress steadily, which Xet does not.
    environment = os.environ | {"HF_HUB_DISABLE_XET": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
    news: queue.Queue[dict[str, Any]] = queue.Queue()
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    )
    threading.Thread(target=_relay, args=(process.stdout, news), daemon=True).start()
    try:
        with progress_bar("downloading", _BYTES, shown=True, unit="B") as bar:
            while "bytes" in (latest := news.get(timeout=patience)):
                bar.update(latest["bytes"])
    except queue.Empty:
        latest = {"error": f"no answer for {patience:g} seconds"}
    finally:
        process.kill()
        process.wait()
    if "path" in latest:
        return Path(latest["path"])
    raise BackboneUnavailable(
        f"{backbone.source}: could not be downloaded ({latest['error']}); run `ahnseg data fetch "
        f"dinov2` once you are online, or pass {param('backbone')} a folder that holds its "
        f"{WEIGHTS}"
    )


def _relay(lines: IO[bytes], news: queue.Queue[dict[str, Any]]) -> None:
    with lines:
        for line in lines:
            with suppress(ValueError):
                news.put(json.loads(line))
    news.put({"error": "the download ended early"})
