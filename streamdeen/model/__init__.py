"""The dynamic edge-exchangeable network model of Ng and Silva (2017), arXiv:1710.04008.

This package is private. It works on arrays of numbered vertices, and knows nothing of ids, files
or clock time. `online` is the inference that the daemon runs, and `batch` is that of
`streamdeen.fit`. docs/reference/model.md leads from each equation to its function.

Time is counted in slots: a slot is a window with events. Each edge of slot t is drawn
independently, by choosing a community m and then both ends from that community (section 2.2):

    P(u, v) = Σₘ P(m) · P(u | m) · P(v | m),    P(m) ∝ exp kₘ,    P(v | m) ∝ exp hᵥₘ

Section and equation numbers are the paper's, and "supplement" is its supplementary material.

The symbols used throughout the package:

    h   a vertex's latent state                 θ   the parameters of the model
    k   the logits of the community weights     q   the variational posterior
    λ   the log of the birth rate               π   an edge's responsibilities, q(community)
    L   the number of potential new vertices    ζ   the expected normaliser of a softmax
    η   the expected number of potential vertices that stay unseen, because they get no edge

Three words have a special meaning:

    mass       E[exp h] under q. A vertex's share of a community is its mass divided by ζ.
    exposure   A community's edge ends divided by ζ: the ends expected for each unit of mass.
    site       A Gaussian factor that stands in for the likelihood of one slot of a chain.

Shapes are written with named axes, such as [slot, vertex, state]. The `state` axis has one entry
for each role and community. An undirected network has one role, and a directed one has two:
sender and receiver. The roles of the two-sided model are the two sides of a community, and its
chains have further entries, which `activity` explains.
"""
