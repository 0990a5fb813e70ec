"""Minimise a network's energy. Nothing here knows about images. Nothing here knows about images.

Start reading at `solve.py`. The methods are in `moves/`, `message_passing.py` and `exact/`, and
minimum cuts in `maxflow.py`.
"""
