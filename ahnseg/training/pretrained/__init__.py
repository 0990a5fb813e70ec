"""Fitting the classifier that reads pretrained features.

Start reading at `fitting.py`.
"""
