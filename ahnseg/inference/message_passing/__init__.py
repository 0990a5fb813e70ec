"""TRW-S and belief propagation.

Start reading at `methods.py`.
"""
