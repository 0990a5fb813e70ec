"""From pixel scores to a network: the layers of regions, and the cost of each term.

Start reading at `layers.py`, and then `build.py`. `potentials.py` has the equations.
"""
