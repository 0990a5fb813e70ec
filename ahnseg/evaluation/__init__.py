"""Scoring results against true masks, and comparing inference methods.

Start reading at `evaluate.py` for accuracy, or `comparison.py` for the methods.
"""
