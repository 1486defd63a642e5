"""Files in and out. Nothing here evaluates or searches.

- `loading`: `load`, which reads an instance from any source.
- `sources/`: from bytes to cells, or to a JSON document.
- `tables/`: from cells to what they mean.
- `stored/`: the versioned formats that jaxfair writes, and writing them safely.
- `messages` and `sizes` serve all three folders.
"""
