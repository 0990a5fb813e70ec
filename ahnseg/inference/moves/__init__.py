"""Methods that improve a labelling move by move: expansions, swaps and ICM.

Start reading at `methods.py`. `move_graph.py` turns any move into a cut, and `expansion_graph.py`
is the fast path for range expansion.
"""
