"""Turn what users have, in files, in Kafka records or in Python, into events. It is private.

`files` and `records` parse bytes into rows, and find the fields of an event among them. Both put
those in a `table`, which `to_events` turns into events. They also share:

- `fields`, the options on reading, and `names`, which guesses fields from their names;
- `text_layout`, which finds the separator and the header of delimited text;
- `times`, which knows the spellings of a time;
- `bad_rows` and `doubts`, by which they tell what is wrong and what may be.
"""
