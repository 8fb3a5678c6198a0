"""Event files as people have them.

`source` gets the bytes, in `pieces` if they are many;
`delimited` (after `layout`) and `records` cut them into a `table`;
`columns` finds the part that each column plays; `values`, `times` and `dates` read the cells.
"""

from streamdeen.files.reader import Reading, read_columns, read_events

__all__ = ["Reading", "read_columns", "read_events"]
