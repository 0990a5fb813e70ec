"""Minimum cuts, by our own push-relabel or by PyMaxflow.

Start reading at `engines.py`.
"""
