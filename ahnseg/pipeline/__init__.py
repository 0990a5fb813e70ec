"""From one image to its labels: Image → features → scores → regions → network → labels.

Start reading at `steps.py`, which shows that whole way. `scorers.py` has each way to the scores,
and `segment.py` joins them to the opening of files.
"""
