"""The limits that every source holds events to."""

MAX_ID_LENGTH = 1024
"""Characters in a vertex id or a network's name. Neither may be empty."""
MAX_TIME = 1e11
"""Unix seconds either side of 1970. A present-day time in milliseconds lies beyond it."""
MAX_WEIGHT = 1e15
"""Weights run from zero to this, so that no sum of them overflows."""
