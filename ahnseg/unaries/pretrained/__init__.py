"""Unaries from a small classifier on a pretrained network's features.

Start reading at `source.py`.
"""
