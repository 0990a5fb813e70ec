"""The method that proves its labelling optimal.

Start reading at `method.py`. docs/inference.md has the argument.
"""
