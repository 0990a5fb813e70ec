"""Find and check labelled images, whatever their folder layout.

Start reading at `open_dataset.py`. `dataset.py` has the types that it returns.
"""
