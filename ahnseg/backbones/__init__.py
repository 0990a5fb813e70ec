"""The pretrained networks: DINOv2, which describes pixels, and SAM 2, which outlines things.

Start reading at `weights.py`, which finds either one. Each has a file that runs it, and one that
converts its checkpoint to ONNX graphs.
"""
