"""Turn what users have, in files or in Kafka records, into events. This package is private.

`files` and `records` are the two readers. They share `fields`, which holds the settings that say
where an event's parts are, `names`, which guesses that from the names of columns, `times`, which
reads times, and `doubt`, by which they warn that a guess may be wrong.
"""
