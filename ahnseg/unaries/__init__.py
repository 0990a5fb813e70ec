"""The unaries: each pixel's score for each class, before any smoothing.

Start reading at `source.py`, the interface that `pretrained.py` and `textons/` share.
`mlp_training.py` fits a classifier to labelled pixels.
"""
