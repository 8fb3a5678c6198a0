"""Batch inference: fit q and θ to all slots at once, as the paper does (section 3).

This is what `streamdeen.fit` and the `fit` command run. The daemon does not use it, but both have
the same ELBO. `fitting.fit` makes several restarts. Each takes a starting point from `initialise`
and improves it with Adam in `optimise`. `predictive` then answers questions by sampling from the
result. docs/reference/model.md leads from each equation to its function.
"""
