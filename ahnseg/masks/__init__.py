"""Reading masks and class tables, and deciding which class each stored value means.

Start reading at `reading.py`, and then `class_inference.py`.
"""
