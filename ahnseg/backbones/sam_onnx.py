"""Convert a checkpoint of SAM 2.1 (tiny) to ONNX graphs: its encoders and its mask decoder.

The network is that of Ravi and colleagues (2024), without its memory for videos. Maps are
(rows, columns, channels) throughout.
"""

from collections.abc import Mapping
from math import ceil
from typing import NamedTuple

import numpy as np

from ahnseg.backbones.backbone import resize_positions
from ahnseg.backbones.graph import Graph, Value
from ahnseg.backbones.sam import MASK_SIDE, SIDE, Graphs


class _Stage(NamedTuple):
    """One scale of the encoder, Hiera. Its blocks attend within square windows."""

    blocks: int
    width: int
    heads: int
    window: int


_STAGES = _Stage(1, 96, 1, 8), _Stage(2, 192, 2, 4), _Stage(7, 384, 4, 14), _Stage(2, 768, 8, 7)
# These attend to the whole image.
_GLOBAL_BLOCKS = (5, 7, 9)
# Rounding in the first stages moves the outlines, and saves little time.
_WIDEST_EXACT = 192
_WIDTH, _HEADS, _MASKS, _DECODER_EPSILON = 256, 8, 4, 1e-5
_HIERA, _DECODER = "vision_encoder.backbone", "mask_decoder"


def convert(weights: Mapping[str, np.ndarray], quantised: bool = True) -> Graphs:
    """Convert a checkpoint's weights. Only the layers that bear it well are `quantised`."""
    encoder = _encoder(Graph(weights), quantised)
    return Graphs(encoder, _decoder(Graph(weights)), _mask_encoder(Graph(weights)))


def _encoder(graph: Graph, quantised: bool) -> np.ndarray:
    """Encode an image as maps of a quarter, an eighth and a sixteenth of its side."""
    values, side, number, by_stage = _embed_patches(graph), SIDE // 4, 0, []
    for before, stage in zip((_STAGES[0], *_STAGES), _STAGES, strict=False):
        graph.quantised = quantised and stage.width > _WIDEST_EXACT
        for place in range(stage.blocks):
            halves = place == 0 and stage != before
            window = side if number in _GLOBAL_BLOCKS else (before if halves else stage).window
            values = _block(graph, values, f"{_HIERA}.blocks.{number}", stage, side, window, halves)
            side, number = side // 2 if halves else side, number + 1
        by_stage.append(values)
    return graph.serialise(*_neck(graph, by_stage))


def _embed_patches(graph: Graph) -> Value:
    weights, name, side = graph.weights, f"{_HIERA}.patch_embed.projection", SIDE // 4
    kernel, bias = weights[f"{name}.weight"], weights[f"{name}.bias"]
    pixels = graph.input("pixels", [1, 3, SIDE, SIDE])
    patches = graph.node("Conv", pixels, kernel, bias, strides=[4, 4], pads=[3] * 4)
    overall, in_window = (
        weights[f"{_HIERA}.{each}"][0].transpose(1, 2, 0)
        for each in ("pos_embed", "pos_embed_window")
    )
    repeats = side // len(in_window)
    positions = resize_positions(overall, side, side) + np.tile(in_window, (repeats, repeats, 1))
    return patches.reshape(-1, side, side).transpose(1, 2, 0) + positions


def _block(
    graph: Graph, values: Value, name: str, stage: _Stage, side: int, window: int, halves: bool
) -> Value:
    """Apply one transformer block. One that `halves` the map also doubles its width."""
    normal = graph.layer_norm(values, f"{name}.layer_norm1")
    if halves:
        values = _pool(graph, graph.linear(normal, f"{name}.proj"), side, stage.width)
    attended = _attend_in_windows(graph, normal, f"{name}.attn.qkv", stage, side, window, halves)
    values += graph.linear(attended, f"{name}.attn.proj")
    hidden = graph.linear(graph.layer_norm(values, f"{name}.layer_norm2"), f"{name}.mlp.proj_in")
    # A few hidden units are so large that in bytes they would drown the others.
    matrix, bias = graph.layer(f"{name}.mlp.proj_out")
    return values + (graph.gelu(hidden) @ matrix + bias)


def _attend_in_windows(
    graph: Graph, values: Value, name: str, stage: _Stage, side: int, window: int, halves: bool
) -> Value:
    count, width, parts = ceil(side / window), stage.width, []
    padded, (matrix, bias) = count * window, graph.layer(name)
    for own_matrix, own_bias in zip(np.hsplit(matrix, 3), np.hsplit(bias, 3), strict=True):
        if padded == side:
            parts.append(graph.affine(values, own_matrix, own_bias))
        else:  # the padding is zeros, so it needs only the bias
            unbiased = graph.affine(values, own_matrix, np.zeros_like(own_bias))
            margins = np.array([0, 0, 0, padded - side, padded - side, 0], np.int64)
            parts.append(graph.node("Pad", unbiased, margins) + own_bias)
    if halves:
        parts[0] = _pool(graph, parts[0], padded, width)
    asking, kept = (window // 2, side // 2) if halves else (window, side)
    queries, keys, contents = (
        each.reshape(count, own, count, own * width)
        .transpose(0, 2, 1, 3)
        .reshape(-1, own**2, width)
        for each, own in zip(parts, (asking, window, window), strict=True)
    )
    by_window = graph.attention(queries, keys, contents, stage.heads)
    joined = by_window.reshape(count, count, asking, asking * width).transpose(0, 2, 1, 3)
    joined = joined.reshape(count * asking, count * asking, width)
    return joined if padded == side else joined.cut(0, 0, kept).cut(1, 0, kept)


def _pool(graph: Graph, values: Value, side: int, width: int) -> Value:
    """Take the maximum of each 2×2 cell."""
    cells = values.reshape(side // 2, 2, side // 2, 2 * width)
    rows = graph.node("Max", cells.cut(1, 0, 1), cells.cut(1, 1, 2))
    both = graph.node("Max", rows.cut(3, 0, width), rows.cut(3, width, 2 * width))
    return both.reshape(side // 2, side // 2, width)


def _neck(graph: Graph, by_stage: list[Value]) -> tuple[Value, ...]:
    """Project the stages' maps to what the decoder reads."""
    weights, side = graph.weights, SIDE // 16
    layers = [graph.layer(f"vision_encoder.neck.convs.{number}") for number in (3, 2, 1, 0)]
    details = []
    for number in (0, 1):  # two linear layers in a row are one
        (first, first_bias), (second, bias) = (
            layers[number],
            graph.layer(f"{_DECODER}.conv_s{number}"),
        )
        details.append(by_stage[number] @ (first @ second) + (first_bias @ second + bias))
    third, fourth = (by_stage[n] @ layers[n][0] + layers[n][1] for n in (2, 3))
    cells = third.reshape(side // 2, 2, side // 2, 2, _WIDTH)
    coarse = cells + fourth.reshape(side // 2, 1, side // 2, 1, _WIDTH)
    absent = weights["no_memory_embedding"] + weights["prompt_encoder.no_mask_embed.weight"]
    return *details, coarse.reshape(side, side, _WIDTH) + absent.reshape(-1)


def _mask_encoder(graph: Graph) -> np.ndarray:
    """Encode an earlier mask's logits, as a change to the image's coarse map."""
    name, side, weights = "prompt_encoder.mask_embed", MASK_SIDE, graph.weights
    values = graph.input("logits", [side, side])
    for number in (1, 2):  # each is a 2×2 convolution that halves the map
        kernel, side = weights[f"{name}.conv{number}.weight"], side // 2
        cells = values.reshape(side, 2, side, -1).transpose(0, 2, 1, 3).reshape(side, side, -1)
        matrix = kernel.transpose(2, 3, 1, 0).reshape(-1, len(kernel))
        values = cells @ matrix + weights[f"{name}.conv{number}.bias"]
        values = graph.gelu(graph.layer_norm(values, f"{name}.layer_norm{number}"))
    absent = weights["prompt_encoder.no_mask_embed.weight"]  # which the coarse map has already
    return graph.serialise(graph.linear(values, f"{name}.conv3") + -absent)


def _decoder(graph: Graph) -> np.ndarray:
    """Decode one prompt into (masks, pixels) logits, and each mask's expected IoU."""
    transformer = f"{_DECODER}.transformer"
    fine = graph.input("fine", ["fine rows", "fine columns", _WIDTH // 8])
    medium = graph.input("medium", ["medium rows", "medium columns", _WIDTH // 4])
    coarse = graph.input("coarse", ["rows", "columns", _WIDTH])
    image = coarse.reshape(1, -1, _WIDTH)
    tokens = prompt = _encode_prompt(graph)
    places = _encode_places(graph, graph.input("centres", ["cells", 2]), "shared_image_embedding")
    for number in range(2):
        name = f"{transformer}.layers.{number}"
        tokens, image = _two_way_block(graph, name, tokens, image, prompt, places, number == 0)
    name = f"{transformer}.final_attn_token_to_image"
    tokens += _attend(graph, name, tokens + prompt, image + places, image)
    tokens = graph.layer_norm(tokens, f"{transformer}.layer_norm_final_attn", _DECODER_EPSILON)

    larger = _upscale(graph, image.reshape_as(coarse), f"{_DECODER}.upscale_conv1", medium)
    larger = graph.gelu(graph.layer_norm(larger, f"{_DECODER}.upscale_layer_norm"))
    larger = graph.gelu(_upscale(graph, larger, f"{_DECODER}.upscale_conv2", fine))
    # Each mask's token becomes a linear classifier of those pixels.
    classifiers = [
        _head(graph, tokens.cut(1, 2 + n, 3 + n), f"{_DECODER}.output_hypernetworks_mlps.{n}")
        for n in range(_MASKS)
    ]
    matrix = graph.node("Concat", *classifiers, axis=1).reshape(_MASKS, -1)
    logits = graph.node("Gemm", matrix, larger.reshape(-1, _WIDTH // 8), transB=1)
    quality = _head(graph, tokens.cut(1, 1, 2), f"{_DECODER}.iou_prediction_head")
    return graph.serialise(logits, graph.node("Sigmoid", quality).reshape(_MASKS))


def _encode_prompt(graph: Graph) -> Value:
    """Make the decoder's tokens: its outputs', one for each point, and one that ends them."""
    weights = graph.weights
    points, roles = graph.input("points", ["points", 2]), graph.input("roles", ["points"], True)
    places = _encode_places(graph, points, "prompt_encoder.shared_embedding")
    given = places + graph.node("Gather", weights["prompt_encoder.point_embed.weight"], roles)
    outputs = [
        weights[f"{_DECODER}.{each}.weight"]
        for each in ("obj_score_token", "iou_token", "mask_tokens")
    ]
    end = weights["prompt_encoder.not_a_point_embed.weight"]
    return graph.node("Concat", *outputs, given, end, axis=0).reshape(1, -1, _WIDTH)


def _encode_places(graph: Graph, places: Value, name: str) -> Value:
    """Compute the Fourier features of (x, y) places between -1 and 1."""
    angles = places @ (np.float32(2 * np.pi) * graph.weights[f"{name}.positional_embedding"])
    return graph.node("Concat", graph.node("Sin", angles), graph.node("Cos", angles), axis=1)


def _two_way_block(
    graph: Graph,
    name: str,
    tokens: Value,
    image: Value,
    prompt: Value,
    places: Value,
    is_first: bool,
) -> tuple[Value, Value]:
    """Let the tokens attend to each other and to the image, and then the image to them."""

    def normalise(values: Value, number: int) -> Value:
        return graph.layer_norm(values, f"{name}.layer_norm{number}", _DECODER_EPSILON)

    placed = tokens if is_first else tokens + prompt
    change = _attend(graph, f"{name}.self_attn", placed, placed, tokens)
    tokens, keys = normalise(change if is_first else tokens + change, 1), image + places
    change = _attend(graph, f"{name}.cross_attn_token_to_image", tokens + prompt, keys, image)
    tokens = normalise(tokens + change, 2)
    hidden = graph.node("Relu", graph.linear(tokens, f"{name}.mlp.proj_in"))
    tokens = normalise(tokens + graph.linear(hidden, f"{name}.mlp.proj_out"), 3)
    change = _attend(graph, f"{name}.cross_attn_image_to_token", keys, tokens + prompt, tokens)
    return tokens, normalise(image + change, 4)


def _attend(graph: Graph, name: str, queries: Value, keys: Value, values: Value) -> Value:
    queries, keys = graph.linear(queries, f"{name}.q_proj"), graph.linear(keys, f"{name}.k_proj")
    attended = graph.attention(queries, keys, graph.linear(values, f"{name}.v_proj"), _HEADS)
    return graph.linear(attended, f"{name}.o_proj")


def _upscale(graph: Graph, values: Value, name: str, detail: Value) -> Value:
    """Apply a transposed 2×2 convolution, which makes four pixels of each, and add the `detail`."""
    kernel = graph.weights[f"{name}.weight"]
    fours = values @ kernel.transpose(0, 2, 3, 1).reshape(len(kernel), -1)
    larger = fours.reshape(0, 0, 2, -1).transpose(0, 2, 1, 3)  # 0 keeps a length
    return larger.reshape_as(detail) + graph.weights[f"{name}.bias"] + detail


def _head(graph: Graph, token: Value, name: str) -> Value:
    for layer in ("proj_in", "layers.0"):
        token = graph.node("Relu", graph.linear(token, f"{name}.{layer}"))
    return graph.linear(token, f"{name}.proj_out")
