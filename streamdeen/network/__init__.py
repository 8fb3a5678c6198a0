"""One network's state, and the pure functions that take it from window to window. Private."""
