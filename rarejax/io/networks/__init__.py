"""Networks, from edge lists and from GraphML. Both are read into a `graph.Graph`."""
