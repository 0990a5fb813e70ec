"""Train an MLP on the features of labelled pixels.

It is fitted by AdamW with dropout, which scikit-learn's MLP lacks.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.image.classes import VOID
from ahnseg.runtime.compiled import vector_kernel
from ahnseg.unaries.classifiers import MLP, softmax

QUANTUM = 1 / 16


@dataclass(frozen=True)
class Schedule:
    """The size of an MLP, and the settings of its training."""

    hidden: int = 224
    epochs: int = 4
    batch: int = 256
    rate: float = 1e-3
    decay: float = 0.2
    input_dropout: float = 0.2
    hidden_dropout: float = 0.55
    least_steps: int = 150
    # Each class weighs its number of samples to the power of minus this.
    balance: float = 0.5
    # What scales the wide inputs down, if `fit_classifier` is told of any.
    wide_gain: float = 1.0
    # The share of each label that is spread over all the classes.
    smoothing: float = 0.0
    # The deviation of the noise that is added to the wide inputs, and to the others.
    noise: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Examples:
    """The (examples, inputs) `features` of labelled pixels, and their class numbers or VOID."""

    features: np.ndarray
    labels: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Examples"]) -> "Examples":
        features, labels = zip(*((part.features, part.labels) for part in parts), strict=True)
        return cls(np.concatenate(features), np.concatenate(labels))


def quantise(features: np.ndarray) -> np.ndarray:
    """Round features to bytes, so that a quarter of a million wide samples fit in memory."""
    return np.clip(np.rint(features / QUANTUM), -127, 127).astype(np.int8)


@dataclass(frozen=True)
class Standardiser:
    """Brings features of any range to the one that `quantise` keeps."""

    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray) -> "Standardiser":
        """Measure features.

        A floor keeps a constant, such as grey's colour, from being blown up.
        """
        deviation = np.maximum(features.std(axis=0, dtype=np.float64), 0.05)
        mean = features.mean(axis=0, dtype=np.float64)
        return cls(mean.astype(np.float32), deviation.astype(np.float32))

    def quantised(self, features: np.ndarray) -> np.ndarray:
        return quantise((features - self.mean) / self.deviation)

    def folded_into(self, classifier: MLP) -> MLP:
        """Return the same classifier, for features that have not been standardised."""
        weights = classifier.hidden_weights / self.deviation[:, None]
        bias = classifier.hidden_bias - self.mean @ weights
        return replace(classifier, hidden_weights=weights, hidden_bias=bias)


def draw_by_class(
    labels: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw positions in `labels`. Each class gets a share like the square root of its area.

    Also returns how many positions each drawn one stands for.
    """
    areas = np.bincount(labels, minlength=VOID + 1)[:VOID]
    shares = count * np.sqrt(areas) / max(np.sqrt(areas).sum(), 1)
    quotas = np.minimum((shares + random.random(VOID)).astype(int), areas)
    drawn = [
        random.choice(np.flatnonzero(labels == label), quotas[label], replace=False)
        for label in np.flatnonzero(quotas)
    ]
    positions = np.concatenate([np.zeros(0, np.intp), *drawn])
    return positions, (areas / np.maximum(quotas, 1))[labels[positions]].astype(np.float32)


def fit_classifier(
    examples: Examples,
    classes: int,
    schedule: Schedule,
    *,
    seed: int,
    rows: np.ndarray,
    wide_inputs: int | None = None,
) -> MLP:
    """Minimise cross-entropy, favouring rare classes.

    Args:
        examples: Their features are from `quantise`.
        rows: The pixels to learn from.
        wide_inputs: If given, only so many leading inputs get dropout, and they are scaled down.
            Hundreds of pretrained features would otherwise drown the few that follow them.
    """
    features = examples.features
    shares = (examples.labels[:, None] == np.arange(classes)).astype(np.float32)
    shares = (1 - schedule.smoothing) * shares + schedule.smoothing / classes
    targets = shares * (shares.sum(axis=0) + 1) ** np.float32(-schedule.balance)
    random = np.random.default_rng(seed)
    inputs, batch = features.shape[1], schedule.batch
    parameters = [
        random.standard_normal((inputs, schedule.hidden), np.float32) * (0.5 * inputs**-0.5),
        np.zeros(schedule.hidden, np.float32),
        random.standard_normal((schedule.hidden, classes), np.float32) * schedule.hidden**-0.5,
        np.zeros(classes, np.float32),
    ]
    moments = [np.zeros((2, parameter.size), np.float32) for parameter in parameters]
    if not len(rows):
        return MLP(*(np.zeros_like(parameter) for parameter in parameters))
    steps = max(schedule.epochs * len(rows) // batch, schedule.least_steps)
    order = np.concatenate(
        [random.permutation(rows) for _ in range(steps * batch // len(rows) + 1)]
    )
    mean = features[np.sort(order[:4000])].mean(axis=0, dtype=np.float32)
    input_masks = QUANTUM * _dropout_masks(random, inputs + 65536, schedule.input_dropout)
    hidden_masks = _dropout_masks(random, (8 * batch, schedule.hidden), schedule.hidden_dropout)
    weight_scale = np.float32(1 / (batch * targets[rows].sum(axis=1).mean()))
    wide = inputs if wide_inputs is None else wide_inputs
    gain = np.float32(schedule.wide_gain)
    input_masks *= gain
    x = np.empty((batch, inputs), np.float32)
    deviations = np.repeat(np.array(schedule.noise, np.float32), [wide, inputs - wide])
    noise = deviations * random.standard_normal(
        (8 * batch * any(schedule.noise), inputs), np.float32
    )
    for step in range(steps):
        chosen = order[step * batch : (step + 1) * batch]
        _load_batch(
            features, chosen, mean, input_masks, random.integers(65536, size=batch), wide, x
        )
        if len(noise):
            x += noise[random.integers(7 * batch) :][:batch]
        hidden = x @ parameters[0] + parameters[1]
        gate = (hidden > 0) * hidden_masks[random.integers(8 * batch, size=batch)]
        hidden *= gate
        scores = hidden @ parameters[2] + parameters[3]
        wanted = targets[chosen] * weight_scale
        error = softmax(scores) * wanted.sum(axis=1, keepdims=True) - wanted
        hidden_error = (error @ parameters[2].T) * gate
        gradients = [x.T @ hidden_error, hidden_error.sum(0), hidden.T @ error, error.sum(0)]
        rate = schedule.rate * min((step + 1) / (0.05 * steps), 1 - step / steps)
        corrected = rate * (1 - 0.99 ** (step + 1)) ** 0.5 / (1 - 0.9 ** (step + 1))
        for parameter, gradient, moment in zip(parameters, gradients, moments, strict=True):
            keep = 1 - rate * schedule.decay * (parameter.ndim == 2)
            _adam_step(parameter.ravel(), gradient.ravel(), moment[0], moment[1], corrected, keep)
    parameters[0][:wide] *= gain
    parameters[1] -= (mean * np.float32(QUANTUM)) @ parameters[0]
    return MLP(*parameters)


def _dropout_masks(
    random: np.random.Generator, shape: int | tuple[int, ...], dropout: float
) -> np.ndarray:
    """Draw dropout masks once, to read at random offsets.

    Fresh ones would cost more than training.
    """
    return ((random.random(shape) >= dropout) / (1 - dropout)).astype(np.float32)


@vector_kernel
def _load_batch(
    features: np.ndarray,
    chosen: np.ndarray,
    mean: np.ndarray,
    masks: np.ndarray,
    mask_offsets: np.ndarray,
    masked: int,
    batch: np.ndarray,
) -> None:
    """Fill `batch` with the `chosen` rows of int8 `features`, centred.

    The first `masked` inputs are multiplied by the masks, and the others by QUANTUM.
    """
    for row in range(len(chosen)):
        source, mask, target = features[chosen[row]], masks[mask_offsets[row] :], batch[row]
        for index in range(len(target)):
            factor = mask[index] if index < masked else np.float32(QUANTUM)
            target[index] = (np.float32(source[index]) - mean[index]) * factor


@vector_kernel
def _adam_step(
    values: np.ndarray,
    gradient: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    rate: float,
    keep: float,
) -> None:
    """Update flat `values` and their two moments in place. `keep` is the weight decay's factor."""
    step, shrink = np.float32(rate), np.float32(keep)
    for index in range(len(values)):
        # The tiny constants keep the moments of dead units out of slow subnormal numbers.
        slope = gradient[index] + np.float32(1e-15)
        first[index] = np.float32(0.9) * first[index] + np.float32(0.1) * slope
        second[index] = np.float32(0.99) * second[index] + np.float32(0.01) * slope * slope
        change = step * first[index] / (np.sqrt(second[index]) + np.float32(1e-8))
        values[index] = shrink * values[index] - change
