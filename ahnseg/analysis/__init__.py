"""Turn labels into numbers and pictures: scores, measurements, plots and reports.

Start reading at `evaluate.py` for accuracy, `measure.py` for sizes, or `compare.py` for solvers.
"""
