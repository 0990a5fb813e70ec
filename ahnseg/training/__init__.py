"""Learning a model from labelled images, and tuning the weights for refining.

Start reading at `fit.py`, which `train.py` and `estimator.py` wrap, or at `tune.py` for refining.
"""
