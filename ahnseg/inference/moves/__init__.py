"""Methods that improve a labelling move by move: expansions, swaps and ICM.

Start reading at `methods.py`. `move_graph.py` turns any move into a cut. Range expansion has two
fast paths: `expansion_graph.py` for a Potts hierarchy, and `flat_expansion.py` for one layer.
"""
