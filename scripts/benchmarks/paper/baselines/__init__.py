"""The four baselines of Table 1, and an untuned heuristic."""
