"""The page of `ahnseg paint`: strokes and clicks in a browser, and their result after each one.

Start reading at `server.py`. `project.py` keeps the work, `session.py` schedules the computing,
`result.py`, `propagation.py` and `object_tool.py` do it, and `page/` is what the browser runs.
"""
