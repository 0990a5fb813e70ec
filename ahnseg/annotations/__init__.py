"""Labels as shapes, in the formats of annotation tools: COCO, labelme, YOLO and GeoJSON.

Start reading at `shapes.py`, which all the readers fill. `outlines.py` and `simplifying.py` serve
all the writers.
"""
