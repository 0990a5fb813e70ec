"""Operations on pictures and label maps that need no model.

Start reading at `image.py`, and `partition.py` for regions.
"""
