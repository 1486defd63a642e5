"""The files that jaxfair writes, and reads back. docs/formats.md describes them.

- `instances`, `allocations`, `totals` and `values`: one format each.
- `formats`: their names and versions. `serialising`: CSV and JSON text.
- `destinations`: writes a file completely or not at all.
"""
