"""Read event files in the formats, encodings and layouts that people have them in.

`read_events` in `reader` is the entry point, and a file passes through these modules in turn:

- `content` opens the file, decompresses it, recodes it as UTF-8 and cuts a large one into pieces.
- `delimited` (CSV and its relatives) or `records` (JSON and Parquet) parses it into a `Table`.
- `columns` decides which columns hold the source, target, time, weight and network.
- `table` and `times` convert and check the cells of those columns.

`pairs` uses the same steps to read a list of vertex pairs, which has no times.
"""

from streamdeen.files.reader import Reading, read_columns, read_events

__all__ = ["Reading", "read_columns", "read_events"]
