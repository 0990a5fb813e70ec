"""Fitting the TextonBoost-like classifier, stage by stage.

Start reading at `fitting.py`.
"""
