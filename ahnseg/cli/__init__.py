"""The `ahnseg` command, with one thin module for each sub-command.

Start reading at `main.py`. `options.py` has the flags that commands share.
"""
