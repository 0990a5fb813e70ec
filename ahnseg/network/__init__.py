"""The Network type, its energy and its file.

Start reading at `network.py`.
"""
