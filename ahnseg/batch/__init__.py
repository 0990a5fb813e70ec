"""Segment or measure many files. A rerun skips what is done, and one bad file fails alone.

Start reading at `run.py`. `task.py` is the work on one image, and `results.py` stores it.
"""
