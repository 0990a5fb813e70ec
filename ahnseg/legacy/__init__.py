"""All that only the files of earlier releases need. Nothing else asks for a file's version.

Start reading at `models.py` and `configs.py`, which turn old files into explicit settings.
"""
