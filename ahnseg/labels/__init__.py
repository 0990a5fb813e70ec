"""Read and write labels: masks, class tables, scribbles, and the formats of annotation tools.

Start reading at `masks.py`, and then `class_mapping.py`. Each annotation format has one file,
such as `coco.py`.
"""
