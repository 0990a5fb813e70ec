"""Read users' files with clear errors, and write ours safely.

Start reading at `read.py` for reading, or at `write.py` for writing.
"""
