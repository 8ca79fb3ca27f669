"""Networks, which are all read into a `graph.Graph`.

| Module | Job |
| --- | --- |
| `edge_list`, `bare_edge_list` | Tables of edges, with a header and without |
| `graphml`, `gml`, `sndlib` | Those formats, by way of `attributes` |
| `graph` | Settles the terminals and what can fail, and makes the `Structure` |
| `slips` | Points out nodes that look like slips of the keyboard |
"""
