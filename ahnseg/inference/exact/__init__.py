"""The method that proves its labelling optimal.

Start reading at `branch_and_bound.py`. docs/inference.md has the argument.
"""
