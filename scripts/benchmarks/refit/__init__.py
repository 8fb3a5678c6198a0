"""The online update against the strongest refit, the warm start, at every window."""
