"""Solving a large picture's network part by part, in bounded memory.

Start reading at `tiling.py`.
"""
