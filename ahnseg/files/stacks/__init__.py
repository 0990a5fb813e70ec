"""Stacks of slices or of time points: each format's reader and writer, and what they share.

Start reading at `arranging.py`, which puts the StackFile that a reader gives on a grid.
"""
