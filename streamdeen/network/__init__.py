"""One network's state, and what takes it from window to window. Private."""
