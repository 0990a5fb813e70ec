"""DINOv2, the pretrained network that tells the classifier what a pixel's surroundings mean.

Start reading at `loading.py`, which finds the weights. `network.py` runs them.
"""
