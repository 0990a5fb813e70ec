"""Checks that turn a caller's arrays into ones that the kernels can trust."""

from math import prod

import numpy as np
from numpy.typing import ArrayLike

from ahnseg.errors import AhnsegError

# Arcs are numbered in 32 bits, and a link makes four.
MOST_TERMS = 400_000_000
_LARGEST_TOTAL = float(np.finfo(np.float64).max) / 8


def layer_sizes(value: ArrayLike) -> tuple[int, ...]:
    sizes = integers("layer_sizes", value)
    if sizes.ndim != 1 or sizes.size == 0 or sizes[0] < 1 or sizes.min() < 0:
        raise AhnsegError("layer_sizes must list the nodes in each layer, with at least 1 first")
    return tuple(sizes.tolist())


def unary(value: ArrayLike, nodes: int) -> np.ndarray:
    costs = _finite("unary", value)
    if costs.ndim != 2 or len(costs) != nodes or costs.shape[1] == 0:
        raise AhnsegError(
            f"unary has shape {costs.shape}; it must be ({nodes}, labels), a row for each node"
        )
    return _read_only(costs, costs.dtype)


def free_cost(value: ArrayLike, auxiliary_nodes: int) -> np.ndarray:
    costs = _finite("free_cost", value)
    if costs.shape != (auxiliary_nodes,):
        raise AhnsegError(
            f"free_cost has shape {costs.shape}; it must be ({auxiliary_nodes},), "
            "a cost for each node above the base layer"
        )
    return _read_only(costs, costs.dtype)


def pairs(name: str, value: ArrayLike, sizes: tuple[int, ...], layers_apart: int) -> np.ndarray:
    ends = integers(name, value)
    if ends.size == 0:
        return _read_only(np.empty((0, 2)), np.int32)
    if ends.ndim != 2 or ends.shape[1] != 2:
        raise AhnsegError(f"{name} has shape {ends.shape}; it must be (count, 2), a pair a row")
    nodes = sum(sizes)
    if 2 * len(ends) + nodes > MOST_TERMS:
        raise AhnsegError(f"{name} has {len(ends):,} rows, too many to solve; split the problem")
    if ends.min() < 0 or ends.max() >= nodes:
        row = int(((ends < 0) | (ends >= nodes)).any(axis=1).argmax())
        raise AhnsegError(
            f"{name}[{row}] = {ends[row].tolist()} is out of range; nodes are 0 to {nodes - 1}"
        )
    ends = _read_only(ends, np.int32)
    layers = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes).take(ends)
    wrong = layers[:, 1] - layers[:, 0] != layers_apart
    if wrong.any():
        row = int(wrong.argmax())
        rule = (
            "a link is (child, parent), with the parent exactly one layer up"
            if layers_apart
            else "an edge must stay within one layer"
        )
        raise AhnsegError(
            f"{name}[{row}] = {ends[row].tolist()} goes from layer {layers[row, 0]} "
            f"to layer {layers[row, 1]}; {rule}"
        )
    return ends


def weights(name: str, value: ArrayLike, count: int) -> np.ndarray:
    values = _finite(name, value)
    if values.shape != (count,):
        raise AhnsegError(f"{name} has shape {values.shape}; it must be ({count},), one a pair")
    if count and values.min() < 0:
        row = int(values.argmin())
        raise AhnsegError(f"{name}[{row}] = {values[row]} is negative; weights must be at least 0")
    return _read_only(values, np.float64)


def shape(value: ArrayLike, base_nodes: int) -> tuple[int, ...]:
    sides = integers("shape", value)
    if sides.shape not in ((2,), (3,)) or sides.min() < 1 or prod(sides.tolist()) != base_nodes:
        raise AhnsegError(
            f"shape is {sides.tolist()}; it must be a height and width, after any slices, whose "
            f"product is {base_nodes}, the size of the base layer"
        )
    return tuple(sides.tolist())


def summable(*arrays: np.ndarray) -> None:
    """Refuse costs so large that an energy could overflow 64-bit floats."""
    filled = [array.reshape(len(array), -1) for array in arrays if array.size]
    if sum(len(a) * max(float(a.max()), -float(a.min())) for a in filled) < _LARGEST_TOTAL:
        return
    with np.errstate(over="ignore"):
        total = sum(np.abs(array.astype(np.float64)).max(axis=1).sum() for array in filled)
    if not total < _LARGEST_TOTAL:
        raise AhnsegError(
            f"unary, free_cost and the weights add up to over {_LARGEST_TOTAL:.0e}, so energies "
            "would overflow; divide them all by one constant"
        )


def integers(name: str, value: ArrayLike) -> np.ndarray:
    array = numbers(name, value)
    if array.size and array.dtype.kind not in "iu":
        raise AhnsegError(f"{name} has dtype {array.dtype}; it must hold integers")
    return array


def numbers(name: str, value: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise AhnsegError(f"{name} is ragged; its rows must all be of one length") from None
    if array.dtype.kind not in "biuf":
        raise AhnsegError(f"{name} has dtype {array.dtype}; it must hold real numbers")
    return array


def _finite(name: str, value: ArrayLike) -> np.ndarray:
    array = numbers(name, value)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        found = "NaN" if np.isnan(np.atleast_1d(array)[tuple(where)]) else "infinite"
        raise AhnsegError(f"{name}{where} is {found}; every cost must be a finite number")
    return array


def _read_only(array: np.ndarray, dtype: np.typing.DTypeLike) -> np.ndarray:
    copy = np.array(array, dtype=dtype, order="C")
    copy.flags.writeable = False
    return copy
