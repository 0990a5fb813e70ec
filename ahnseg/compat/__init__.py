"""Open the files of earlier releases. Nothing else asks for a file's version.

Start reading at `migrate.py`. The other files score pixels as old models were trained to.
"""
