"""Segmenting many files, so that a rerun skips what is done and no photo costs another.

Start reading at `run.py`. `task.py` is the work on one photo, and `results.py` stores it.
"""
