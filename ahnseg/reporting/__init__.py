"""Results as people see them: terminal text, pictures, plots and tables.

Start reading at `terminal.py` or `pictures.py`.
"""
