"""Tell the objects of a class apart: propose many candidates, rate them, and choose the best.

Start reading at `finder.py`.
"""
