"""From labels to numbers: each class's size, and each object's size and shape.

Start reading at `measure.py`.
"""
