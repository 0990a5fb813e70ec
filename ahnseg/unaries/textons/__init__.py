"""Unaries from a TextonBoost-like classifier, which needs nothing pretrained.

Start reading at `classifier.py`.
"""
