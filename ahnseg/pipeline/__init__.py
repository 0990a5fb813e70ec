"""From one photo to its labels, with a model or with another system's scores.

Start reading at `running.py`. `opening.py` makes a task of a photo, `preparing.py` takes it as far
as its network, and `whole.py` or `windowed.py` solves it. `segment.py` has the public functions.
"""
