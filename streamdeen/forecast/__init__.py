"""Link prediction: from the model's predictive distribution and pair memory to ranked forecasts.

To make a forecast, `predict` asks `candidates` for the pairs that are worth scoring, has `features`
describe them, and ranks them with the weights that `blend` has learned. Candidates and features
are computed from the decayed counters in `memory`, which `graph` turns into adjacency matrices.

When the window closes, `accuracy` scores its forecast and `sampling` draws the examples that the
blend learns from. `births` forecasts the number of new vertices, and `leaders` finds the most
prominent vertices of each community.

This package is private.
"""
