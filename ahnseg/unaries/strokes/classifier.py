"""A small classifier, fitted to the labelled pixels of one photo."""

import numpy as np

from ahnseg.unaries.fitting import Schedule, Standardiser, fit_classifier
from ahnseg.unaries.pretrained.source import Description, classify
from ahnseg.unaries.softmax import log_softmax

_SAMPLES, _SAMPLES_TO_STANDARDISE = 3000, 2000
_SMOOTHING = 0.02
_SCHEDULE = Schedule(
    hidden=32,
    epochs=0,
    batch=128,
    rate=3e-3,
    decay=1.0,
    input_dropout=0.7,
    hidden_dropout=0,
    least_steps=150,
    balance=0,
    wide_gain=0.3,
)


def fitted_scores(description: Description, labels: np.ndarray, classes: int) -> np.ndarray:
    """Every pixel's log-probabilities. Classes count alike, however much of each was labelled."""
    random = np.random.default_rng(0)
    by_class = [np.flatnonzero(labels == label) for label in range(classes)]
    shown = [pixels for pixels in by_class if len(pixels)]
    drawn = np.concatenate([random.choice(pixels, _SAMPLES // len(shown)) for pixels in shown])
    anywhere = random.integers(labels.size, size=_SAMPLES_TO_STANDARDISE)
    standardiser = Standardiser.of(description.at(anywhere))
    shares = np.eye(classes, dtype=np.float32)[labels.ravel()[drawn]]
    fitted = fit_classifier(
        standardiser.quantised(description.at(drawn)),
        (1 - _SMOOTHING) * shares + _SMOOTHING / classes,
        _SCHEDULE,
        seed=0,
        rows=np.arange(len(drawn)),
        wide_inputs=description.meaning.values.shape[2],
    )
    return log_softmax(classify(standardiser.folded_into(fitted), description))
