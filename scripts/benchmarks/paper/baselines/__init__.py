"""The four baselines of Table 1."""
