"""The event stream: events, their encoding in records, windows, watermarks and vertex pairs.

Nothing here does any I/O or knows the model. This package is not part of the public API.
"""
