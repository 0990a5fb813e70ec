"""Unaries from another system's scores, or from a rough label map.

Start reading at `scores.py` or `rough_labels.py`.
"""
