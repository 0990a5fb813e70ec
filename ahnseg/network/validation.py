"""Check a caller's arrays, and convert them to ones that the kernels can trust."""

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


def unary(value: ArrayLike, sizes: tuple[int, ...]) -> np.ndarray:
    costs, nodes = numbers("unary", value), sum(sizes)
    if costs.ndim != 2 or len(costs) != nodes or costs.shape[1] == 0:
        raise AhnsegError(
            f"unary has shape {costs.shape}; it must be ({nodes}, labels), a row for each node"
        )
    allowed_costs(costs, sizes[0])
    return _read_only(costs, costs.dtype)


def allowed_costs(unary: np.ndarray, base_nodes: int | None = None) -> None:
    """Refuse unary costs that are NaN or minus infinity.

    Infinity forbids a label, but a base node must have one left. Labels are on the last axis.
    """
    if unary.dtype.kind != "f" or np.isfinite(unary).all():
        return
    if (is_wrong := np.isnan(unary) | np.isneginf(unary)).any():
        where = np.argwhere(is_wrong)[0].tolist()
        found = "NaN" if np.isnan(unary[tuple(where)]) else "minus infinity"
        raise AhnsegError(
            f"unary{where} is {found}; a cost must be a finite number, or inf to forbid its label"
        )
    if (has_none := np.isinf(unary[:base_nodes]).all(axis=-1)).any():
        raise AhnsegError(
            f"unary{np.argwhere(has_none)[0].tolist()} is infinite for every label, which forbids "
            "them all; give that node a finite cost for one"
        )


def label_costs(value: ArrayLike, labels: int) -> np.ndarray:
    costs = _read_only(not_negative("label_costs", value), np.float64)
    if costs.shape != (labels, labels):
        raise AhnsegError(
            f"label_costs has shape {costs.shape}; it must be ({labels}, {labels}), with a row "
            "and a column for each label"
        )
    if costs.diagonal().any():
        label = int(costs.diagonal().argmax())
        raise AhnsegError(
            f"label_costs[{label}, {label}] = {costs[label, label]:g}; equal labels must cost 0"
        )
    # A matrix that was computed may differ from its transpose in the last digits.
    if (differs := ~np.isclose(costs, costs.T, rtol=1e-6, atol=0)).any():
        one, other = np.argwhere(differs)[0].tolist()
        raise AhnsegError(
            f"label_costs[{one}, {other}] = {costs[one, other]:g}, but [{other}, {one}] = "
            f"{costs[other, one]:g}; edges have no direction, so make the matrix symmetric"
        )
    return _read_only(np.minimum(costs, costs.T), np.float64)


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
    values = not_negative(name, value)
    if values.shape != (count,):
        raise AhnsegError(f"{name} has shape {values.shape}; it must be ({count},), one a pair")
    return _read_only(values, np.float64)


def not_negative(name: str, value: ArrayLike) -> np.ndarray:
    values = _finite(name, value)
    if values.size and values.min() < 0:
        where = np.argwhere(values == values.min())[0].tolist()
        raise AhnsegError(
            f"{name}{where or ''} = {values.min()} is negative; it must be at least 0"
        )
    return values


def shape(value: ArrayLike, base_nodes: int) -> tuple[int, ...]:
    sides = integers("shape", value)
    if sides.ndim != 1 or not sides.size or sides.min() < 1 or prod(sides.tolist()) != base_nodes:
        raise AhnsegError(
            f"shape is {sides.tolist()}; it must list the sides of a grid, whose "
            f"product is {base_nodes}, the size of the base layer"
        )
    return tuple(sides.tolist())


def dearest_edges(weights: np.ndarray, label_costs: np.ndarray | None) -> np.ndarray:
    """Return the most that each edge can cost, or the largest float if that is more."""
    if label_costs is None:
        return weights
    with np.errstate(over="ignore"):
        return np.asarray(np.nan_to_num(weights * max(label_costs.max(), 1)))


def summable(*arrays: np.ndarray) -> None:
    """Refuse costs so large that an energy could overflow 64-bit floats."""
    filled = [array.reshape(len(array), -1) for array in arrays if array.size]
    if sum(len(a) * max(float(a.max()), -float(a.min())) for a in filled) < _LARGEST_TOTAL:
        return
    with np.errstate(over="ignore"):
        sizes = (np.abs(array.astype(np.float64)) for array in filled)
        total = sum(size.max(axis=1, where=size < np.inf, initial=0).sum() for size in sizes)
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


def spread(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = numbers(name, value)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise AhnsegError(f"{name} has shape {array.shape}; give one number or {shape}") from None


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
