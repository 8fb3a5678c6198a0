"""The live layer, which forecasts a source's next partner from the events up to this second.

The choice is a softmax over a few hundred candidates and two more outcomes: some other known
vertex, and a vertex that is new. So the probabilities are exact, and their cost does not grow with
the network.

    tables      pair memory as of the last closed window, with the later events added one by one
    features    a source's candidates at a given time, and their features
    weights     the small neural network that weighs those features
    partners    `NextPartners`, which answers by the ids of the vertices
    learning    scores the layer on a window that has closed, and improves its weights

Only the weights are stored. The tables follow from the network and from the events that wait for
their windows to close, in whatever order those came. So a restart gives the same answers, and late
events, eviction and `forget` need nothing more.
"""
