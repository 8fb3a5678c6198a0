"""The limits on the values in an event, whether it comes from a file, a topic or Python.

They have a module of their own, which imports nothing, because the command line needs them to build
its options. `streamdeen tail --help` must start quickly, and so must not import NumPy.
"""

MAX_ID_LENGTH = 1024
"""The most characters in a vertex id or a network's name. Neither may be empty."""
MAX_TIME = 1e11
"""The most seconds before or after 1970. A present-day time in milliseconds is beyond it."""
MAX_WEIGHT = 1e24
"""A larger weight counts as this much, so that no sum of weights overflows. The least is zero."""
