"""Find a network's weights: already converted, in a folder that the user chose, or on the hub."""

import json
import logging
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ahnseg.backbones.backbone import Backbone
from ahnseg.backbones.dinov2 import DINOV2_SMALL, Dinov2, Tensors
from ahnseg.backbones.sam import SAM_TINY, Graphs, Sam
from ahnseg.errors import AhnsegError, BackboneUnavailable, error_context, param
from ahnseg.io.digests import digest, full_digest
from ahnseg.io.npz import flatten, read_arrays, unflatten
from ahnseg.io.source import Source
from ahnseg.io.text import read_text
from ahnseg.io.write import atomic_writer
from ahnseg.runtime.folders import cache_folder
from ahnseg.runtime.messages import log

Converted = TypeVar("Converted")
WEIGHTS = "model.safetensors"
# Raise one when its conversion gives other results, so that cached ones are made again.
_DINOV2_CONVERSION, _SAM_CONVERSION = 3, 5
# The pinned revision's sizes. Keeping them here leaves one file to download and to check.
SMALL_CONFIG = {"hidden_size": 384, "num_hidden_layers": 12, "num_attention_heads": 6}
# For each network on the hub: its name in `ahnseg data fetch`, its MB, and the option for a folder.
_ON_THE_HUB = {DINOV2_SMALL: ("dinov2", 88, "backbone"), SAM_TINY: ("sam", 156, "sam_folder")}


def load_dinov2(backbone: Backbone = DINOV2_SMALL) -> Dinov2:
    """Load a DINOv2 once for each process, and download it if need be.

    Raises:
        BackboneUnavailable: It is not on this machine, and cannot be downloaded.
    """
    return _load_dinov2(backbone)


@cache
def _load_dinov2(backbone: Backbone) -> Dinov2:
    if tensors := _read_cached(backbone, Tensors):
        return Dinov2(backbone, tensors)
    if backbone != DINOV2_SMALL:
        raise BackboneUnavailable(
            f"the backbone {backbone} came from a folder; pass that folder as {param('backbone')}"
        )
    return _convert_dinov2(backbone, _checked_download(backbone), SMALL_CONFIG)


@cache
def load_sam(folder: str | None) -> Sam:
    """Load SAM 2 once for each process: from any `folder`, or else as `load_dinov2` does."""
    path = Path(folder, WEIGHTS) if folder else None
    if path and not (path.is_file() and full_digest(Source(path)) == SAM_TINY.digest):
        raise AhnsegError(
            f"{folder}: does not hold the {WEIGHTS} of {SAM_TINY.source}; download that file "
            f"into it, or leave {param('sam_folder')} out"
        )
    if graphs := _read_cached(SAM_TINY, Graphs):
        return Sam(graphs)
    from ahnseg.backbones.sam_onnx import convert

    graphs = convert(read_weights(path or _checked_download(SAM_TINY)))
    _write_cached(SAM_TINY, graphs)
    return Sam(graphs)


def _checked_download(backbone: Backbone) -> Path:
    path = download_weights(backbone)
    if full_digest(Source(path)) != backbone.digest:
        raise BackboneUnavailable(
            f"{path.resolve()}: is damaged (wrong checksum); delete it, and run "
            f"`ahnseg data fetch {_ON_THE_HUB[backbone][0]}`"
        )
    return path


def download_weights(backbone: Backbone, bar: Any = None) -> Path:
    """Return the weights' file in the Hugging Face cache, and download it if it is not there.

    `bar` is a subclass of tqdm, to show the progress in place of the hub's own.
    """
    import huggingface_hub as hub

    repository, revision = backbone.source, backbone.revision
    if isinstance(found := hub.try_to_load_from_cache(repository, WEIGHTS, revision=revision), str):
        return Path(found)
    name, megabytes, option = _ON_THE_HUB[backbone]
    # The first use is announced even where only warnings are shown.
    announce = log.info if log.isEnabledFor(logging.INFO) else log.warning
    try:
        # With no network this fails at once, where the download would retry for minutes.
        url = hub.hf_hub_url(repository, WEIGHTS, revision=revision)
        hub.get_hf_file_metadata(url, token=False, timeout=10)
        said = "Downloading %s (%d MB, Apache-2.0) from huggingface.co, once."
        announce(said, repository, megabytes)
        # The file is public, so the user's token is not sent.
        return Path(
            hub.hf_hub_download(repository, WEIGHTS, revision=revision, token=False, tqdm_class=bar)
        )
    except Exception as error:  # the hub's errors and its HTTP client's share no base class
        raise BackboneUnavailable(
            f"{repository}: could not be downloaded ({type(error).__name__}); run `ahnseg data "
            f"fetch {name}` once you are online, or pass {param(option)} a folder that holds "
            f"its {WEIGHTS}"
        ) from error


def dinov2_from_folder(folder: Path, wanted: Backbone | None = None) -> Dinov2:
    """Load any size of DINOv2, as transformers saves it. Any but a `wanted` one is refused."""
    path = folder / WEIGHTS
    if not path.is_file():
        raise AhnsegError(f"{folder}: has no {WEIGHTS}; {_folder_fix()}")
    backbone, config = DINOV2_SMALL, SMALL_CONFIG
    if (found := full_digest(Source(path))) != DINOV2_SMALL.digest:
        config = _read_config(folder / "config.json")
        name = f"dinov2-{config['num_hidden_layers']}x{config['hidden_size']}"
        backbone = replace(
            backbone,
            name=name,
            source="folder",
            revision="",
            digest=found,
            stride=config["patch_size"],
        )
    if wanted and backbone != wanted:
        raise AhnsegError(
            f"{folder}: holds {backbone}, but the model was trained on {wanted}; "
            f"give that one's folder, or leave {param('backbone')} out"
        )
    tensors = _read_cached(backbone, Tensors)
    return Dinov2(backbone, tensors) if tensors else _convert_dinov2(backbone, path, config)


def backbone_files(folder: str | Path | None) -> list[Path]:
    """List the files that are read in a user's folder."""
    return [Path(folder, name) for name in (WEIGHTS, "config.json")] if folder else []


def read_weights(path: Path) -> dict[str, np.ndarray]:
    """Read a checkpoint. A classification model's tensors carry a prefix, which is dropped."""
    from safetensors.numpy import load_file

    stored = load_file(path)
    return {
        name.removeprefix("dinov2."): each.astype(np.float32, copy=False)
        for name, each in stored.items()
    }


def _read_config(path: Path) -> dict[str, Any]:
    with error_context(path):
        try:
            config = json.loads(read_text(path))
        except json.JSONDecodeError as error:
            raise AhnsegError(f"not valid JSON; {_folder_fix()}") from error
        if not isinstance(config, dict) or config.get("model_type") != "dinov2":
            raise AhnsegError(f'its model_type is not "dinov2"; {_folder_fix()}')
        for key in (*SMALL_CONFIG, "patch_size"):
            if not isinstance(config.get(key), int) or config[key] < 1:
                raise AhnsegError(f"{key} is not a whole number from 1 up; {_folder_fix()}")
        return config


def _convert_dinov2(backbone: Backbone, path: Path, config: dict[str, Any]) -> Dinov2:
    from ahnseg.backbones.dinov2_onnx import convert

    try:
        weights = read_weights(path)
        if f"encoder.layer.{config['num_hidden_layers']}.norm1.weight" in weights:
            raise ValueError("it has more blocks")
        dinov2 = Dinov2(backbone, convert(weights, config))
        dinov2.features(np.zeros((1, 1, 3), np.uint8), backbone.stride)
    except MemoryError:
        raise
    except Exception as error:  # safetensors and ONNX Runtime share no base class
        raise AhnsegError(
            f"{path}: is damaged, or is not the float32 or float16 DINOv2 that config.json "
            f"describes; {_folder_fix()}"
        ) from error
    _write_cached(backbone, dinov2.tensors)
    return dinov2


def _write_cached(backbone: Backbone, converted: object) -> None:
    arrays: dict[str, Any] = flatten(converted, "tensors")
    # A cache that cannot be written only costs converting again next time.
    with suppress(AhnsegError), atomic_writer(cached_path(backbone)) as stream:
        np.savez(stream, **arrays)


def cached_path(backbone: Backbone) -> Path:
    conversion = _SAM_CONVERSION if backbone == SAM_TINY else _DINOV2_CONVERSION
    key = digest(f"{backbone.digest} {conversion}".encode())
    return cache_folder() / "backbones" / f"{key}.npz"


def _read_cached(backbone: Backbone, kind: type[Converted]) -> Converted | None:
    """Read converted weights, or None. The archive's own checksums show any damage."""
    with suppress(AhnsegError, LookupError):
        arrays = read_arrays(Source(cached_path(backbone)), "a backbone")
        return unflatten(kind, arrays, "tensors")
    return None


def _folder_fix() -> str:
    return f"give {param('backbone')} a DINOv2 model's folder, with config.json and {WEIGHTS}"
