"""Events, windows, vertex ids and the messages that leave. Private."""
