"""Read event files in the formats, encodings and layouts that people have them in.

`read_events` in `reader` is the entry point, and a file passes through these modules in turn:

- `folders` lists the files that the given paths stand for.
- `content` opens the file, decompresses it, recodes it as UTF-8 and cuts a large one into pieces.
  `workbook` turns a spreadsheet into text for it.
- `delimited` (CSV and its relatives) or `records` (JSON and Parquet) parse it into a `Table`.
- `columns` decides which columns hold the source, target, time, weight and network.
- `times` reads the column of times, and the table then goes to `ingest.to_events`.
- `doubts` warns of signs that the file was not read as the user meant.

`pairs` uses the same steps to read a list of vertex pairs, which has no times.
"""

from streamdeen.ingest.files.reader import Reading, ReadSettings, read_columns, read_events

__all__ = ["ReadSettings", "Reading", "read_columns", "read_events"]
