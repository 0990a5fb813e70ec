"""From pixel scores to a network: the layers of regions, and the cost of each term.

Start reading at `layers.py`, and then `building.py`. `potentials.py` has the equations.
"""
