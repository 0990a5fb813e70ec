"""Reading users' files with clear errors, and writing ours atomically.

Start reading at `photos.py` for reading, or `atomic.py` for writing.
"""
