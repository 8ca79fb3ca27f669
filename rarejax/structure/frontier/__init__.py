"""The decision diagram of an undirected network, built straight from its graph.

`reduction` cuts the graph into blocks, and joins links that are in series or in parallel. `order`
finds a narrow way across each block that is left, and `search` makes its diagram along that way.
"""
