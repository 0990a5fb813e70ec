"""Reading users' files with clear errors, and writing ours atomically.

Start reading at `images.py` for reading, or `atomic.py` for writing.
"""
