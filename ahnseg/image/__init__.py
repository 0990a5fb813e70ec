"""Images and label maps in memory, and the operations on them that need no model.

Start reading at `image.py`. `load.py` makes an Image from a file, and `partition.py` holds regions.
"""
