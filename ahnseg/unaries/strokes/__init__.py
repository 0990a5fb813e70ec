"""Scores from the brush strokes on one photo. Start with scores.py."""
