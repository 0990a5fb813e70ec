"""What every part needs from the machine: compiling, limits, clocks, messages and folders.

Start reading at `compiled.py`, which has the decorators for kernels.
"""
