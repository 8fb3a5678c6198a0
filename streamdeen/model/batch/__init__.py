"""Inference over all slots at once, on the same ELBO as the online path.

Each restart of `fitting` goes from `seeding` (first responsibilities) through `warmup`
(natural-gradient sweeps) to `ascent` (Adam on the `objective`, over the `coordinates` of q and θ).
`predictive` samples the result. docs/results/paper.md leads from each equation to its function.
"""
