"""Stacks of slices or of time points: each format's reader and writer, and what they share.

A reader gives a StackFile. `axes` settles what its axes are, and `arranging` puts it on a grid.
"""
