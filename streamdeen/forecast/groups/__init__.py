"""Groups: a partition of the vertices that finds its own number of parts, and follows changes.

The model's communities are a fixed number of components that explain edges, and a real group is
often cut among several. Groups come from pair memory instead, and no forecast reads them.

- `state` holds each vertex's group, and says what a window changed.
- `modularity` improves a partition of a graph.
- `review` does that now and then for all of pair memory, and looks for groups that have split.
- `drift` looks at each window's pairs for vertices that have moved, and groups that have merged.
- `tracking` takes the groups through a window with these.

A long past gives the best groups while nothing changes, and hides a change once something does. So
all the past counts, except for a vertex that is found to have changed, which starts afresh. If it
soon comes back it gets its past again, and the next such finding needs more evidence.
"""
