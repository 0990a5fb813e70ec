"""DINOv2 from a folder: a tiny one with random weights stands for the other sizes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from scenes import write_photos
from scipy.special import erf, expit, softmax

import ahnseg
from ahnseg.backbones import weights as backbone_weights
from ahnseg.backbones.dinov2 import DINOV2_SMALL, Dinov2
from ahnseg.backbones.dinov2_onnx import convert
from ahnseg.backbones.weights import download_weights

WIDTH, BLOCKS, HEADS = 16, 4, 2


def write_tiny(folder, swiglu=False):
    mlp = {"weights_in": (64, WIDTH), "weights_out": (WIDTH, 32)}
    if not swiglu:
        mlp = {"fc1": (32, WIDTH), "fc2": (WIDTH, 32)}
    layers = {"layernorm": (WIDTH,), "embeddings.patch_embeddings.projection": (WIDTH, 3, 14, 14)}
    shapes = {
        "embeddings.cls_token": (1, 1, WIDTH),
        "embeddings.position_embeddings": (1, 10, WIDTH),
    }
    for block in (f"encoder.layer.{number}" for number in range(BLOCKS)):
        for part in ("attention.query", "attention.key", "attention.value", "output.dense"):
            layers[f"{block}.attention.{part}"] = WIDTH, WIDTH
        layers |= {f"{block}.mlp.{name}": shape for name, shape in mlp.items()}
        layers |= {f"{block}.norm{n}": (WIDTH,) for n in (1, 2)}
        shapes |= {f"{block}.layer_scale{n}.lambda1": (WIDTH,) for n in (1, 2)}
    for name, shape in layers.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    random = np.random.default_rng(0)
    weights = {name: random.normal(0, 0.5, shape).astype("f4") for name, shape in shapes.items()}
    weights["embeddings.patch_embeddings.projection.weight"] /= 20
    config = {"model_type": "dinov2", "hidden_size": WIDTH, "num_hidden_layers": BLOCKS}
    config |= {"num_attention_heads": HEADS, "patch_size": 14, "use_swiglu_ffn": swiglu}
    folder.mkdir()
    save_file(weights, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(config))
    return weights, config


def plain_forward(weights, photo, swiglu):
    """The network as its paper gives it, for a photo of 3×3 patches."""

    def linear(x, name):
        return x @ weights[f"{name}.weight"].reshape(-1, x.shape[1]).T + weights[f"{name}.bias"]

    def norm(x, name):
        x = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + 1e-6)
        return x * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    pixels = ((photo - np.array(DINOV2_SMALL.mean)) / DINOV2_SMALL.deviation).transpose(2, 0, 1)
    patches = [pixels[:, y : y + 14, x : x + 14].ravel() for y in (0, 14, 28) for x in (0, 14, 28)]
    x = linear(np.array(patches), "embeddings.patch_embeddings.projection")
    x = np.vstack([weights["embeddings.cls_token"][0], x])
    x, outputs = x + weights["embeddings.position_embeddings"][0], []
    for block in (f"encoder.layer.{number}" for number in range(BLOCKS)):
        query, key, value = (
            np.split(
                linear(norm(x, f"{block}.norm1"), f"{block}.attention.attention.{part}"), HEADS, 1
            )
            for part in ("query", "key", "value")
        )
        scale = (WIDTH / HEADS) ** -0.5
        heads = [softmax(query[h] @ key[h].T * scale, axis=1) @ value[h] for h in range(HEADS)]
        change = linear(np.hstack(heads), f"{block}.attention.output.dense")
        x = x + change * weights[f"{block}.layer_scale1.lambda1"]
        normal = norm(x, f"{block}.norm2")
        if swiglu:
            gate, rest = np.split(linear(normal, f"{block}.mlp.weights_in"), 2, axis=1)
            change = linear(gate * expit(gate) * rest, f"{block}.mlp.weights_out")
        else:
            hidden = linear(normal, f"{block}.mlp.fc1")
            change = linear(hidden * (1 + erf(hidden / 2**0.5)) / 2, f"{block}.mlp.fc2")
        x = x + change * weights[f"{block}.layer_scale2.lambda1"]
        outputs.append(norm(x, "layernorm")[1:])
    return np.hstack(outputs)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(backbone_weights, "cache_folder", lambda: tmp_path / "cache")


@pytest.mark.parametrize("swiglu", [False, True])
@pytest.mark.parametrize(("quantised", "tolerance"), [(False, 1e-5), (True, 0.03)])
def test_the_graph_computes_the_network(tmp_path, swiglu, quantised, tolerance):
    weights, config = write_tiny(tmp_path / "tiny", swiglu)
    photo = np.random.default_rng(1).integers(256, size=(42, 42, 3), dtype=np.uint8)
    found = Dinov2(DINOV2_SMALL, convert(weights, config, quantised)).features(photo, 42)
    assert np.abs(found.reshape(9, -1) - plain_forward(weights, photo, swiglu)).mean() < tolerance


def test_another_size_trains_and_is_named_and_cannot_be_mixed_up(run, streets, street_model):
    write_tiny(Path("tiny"))
    write_photos(Path(), ["a.png"])
    run("train", "--root", streets, "--quick", "--backbone", "tiny", "-j", "1")
    shutil.rmtree("cache")
    own = "segment", "a.png", "--model", "model.npz"
    assert "pass that folder as --backbone" in run(*own, status=1).stderr
    run(*own, "--backbone", "tiny")
    assert (
        json.loads(Path("a.report.json").read_text())["model"]["backbone"]["name"] == "dinov2-4x16"
    )
    refusal = run("segment", "a.png", "--model", street_model, "--backbone", "tiny", status=1)
    assert "holds dinov2-4x16" in refusal.stderr
    assert "trained on dinov2-small" in refusal.stderr


def test_a_copy_of_the_small_one_is_known_by_its_digest(tmp_path, street_model):
    shutil.copy(download_weights(DINOV2_SMALL), tmp_path / "model.safetensors")
    assert ahnseg.load_model(street_model, backbone=tmp_path).dinov2.backbone == DINOV2_SMALL


def without_a_tensor(folder):
    weights = load_file(folder / "model.safetensors")
    del weights["layernorm.bias"]
    save_file(weights, folder / "model.safetensors")


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: (folder / "model.safetensors").unlink(), "has no model.safetensors"),
        (lambda folder: (folder / "model.safetensors").write_text("no"), "is damaged"),
        (without_a_tensor, "is damaged"),
        (lambda folder: (folder / "config.json").unlink(), "config.json"),
        (lambda folder: (folder / "config.json").write_text("{"), "not valid JSON"),
        (lambda folder: edit_config(folder, model_type="vit"), "model_type"),
        (lambda folder: edit_config(folder, num_hidden_layers=2), "that config.json describes"),
        (lambda folder: edit_config(folder, num_hidden_layers=9), "that config.json describes"),
        (lambda folder: edit_config(folder, patch_size="14"), "patch_size"),
    ],
)
def test_a_wrong_folder_gets_one_message(tmp_path, damage, words):
    write_tiny(tmp_path / "tiny")
    damage(tmp_path / "tiny")
    with pytest.raises(ahnseg.AhnsegError, match=f"tiny.*{words}"):
        backbone_weights.dinov2_from_folder(tmp_path / "tiny")
