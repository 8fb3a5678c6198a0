"""Link prediction: from the model's predictive distribution and pair memory to ranked forecasts.

`predict` asks `candidates` for the pairs that are worth scoring, has `features` describe them, and
scores them with the weights that `blend` has learned. `ranking` keeps each source's best, `level`
sets how many of those should come true, and `calibration` corrects their probabilities. The
features come from the models (`model_features`), from the decayed counters in `memory`, which
`graph` turns into adjacency matrices, from the vertices' `profiles`, and from the `volume` that the
window is expected to have.

When the window closes, `accuracy` scores its forecast and `sampling` draws the examples that the
blend learns from. `floods` keeps what is far out of the ordinary from being learned. `births`
forecasts the number of new vertices, and `leaders` finds each community's most prominent vertices.

This package is private.
"""
