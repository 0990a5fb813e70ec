"""From one photo to its labels, with a model or with another system's scores.

Start reading at `segment.py`. `preparing.py` takes a photo as far as its network.
"""
