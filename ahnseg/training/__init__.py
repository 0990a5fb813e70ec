"""Learn a model from labelled images, and tune the weights for refining.

Start reading at `fit.py`, which `train.py` and `estimator.py` wrap, or at `tune.py` for refining.
"""
