"""An adapter for each file format, around the library that knows it.

Each has `open_image(source, series)`, a context manager that yields an `ImageFile`, and may have
`write_image(result, path)`. `io/file_types.py` lists them. Start reading at `hdf5.py`.
"""
