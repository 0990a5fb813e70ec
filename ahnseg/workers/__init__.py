"""Run one function over many items: in this process, in local workers or on Dask.

Start reading at `tasks.py`.
"""
