"""The event stream: events and their encodings, windows, watermarks and vertex pairs.

Nothing here does any I/O or knows the model. This package is not part of the public API.
"""
