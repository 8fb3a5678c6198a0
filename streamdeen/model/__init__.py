"""Ng and Silva's dynamic edge-exchangeable model. Arrays in and out. Private.

Shapes name their axes: slot, vertex, edge, community, and state. A state has one entry for each
role and community; there is one role in an undirected network, and two (sender, receiver) in a
directed one. docs/reference/model.md leads from each equation to its function.
"""
