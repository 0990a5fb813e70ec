"""Learning a model from labelled images, and tuning the weights for refining.

Start reading at `train.py` for a model, or `tune.py` for refining.
"""
