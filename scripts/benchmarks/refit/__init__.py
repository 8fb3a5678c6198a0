"""The online model against a batch fit from scratch at every window."""
