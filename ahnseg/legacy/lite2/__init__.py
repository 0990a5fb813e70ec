"""EfficientNet-Lite2, the backbone of models from release 0.2.0.

Start reading at `source.py`.
"""
