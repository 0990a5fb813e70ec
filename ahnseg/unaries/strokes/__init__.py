"""Scores from the brush strokes on one photo.

Start reading at `scores.py`.
"""
