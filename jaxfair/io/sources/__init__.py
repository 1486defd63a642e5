"""From bytes to cells. These modules know file formats, and nothing of agents or objects.

- `reader`: opens a path, a stream or a data frame, and chooses among the modules below.
- `decoding`: bytes to text. `delimited`: text to cells. `strict_json`: text to a document.
- `workbooks`: xlsx and ods to cells, after `sheets` has scanned them.
- `cells`: what they all return, and a cell as a name. `numbers`: a cell as a number.
"""
