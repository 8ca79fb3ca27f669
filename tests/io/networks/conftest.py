import networkx as nx
import pytest

import rarejax as rj


@pytest.fixture
def value(tmp_path, key):
    """`value(content, table, **options)` reads a network and gives its probability of failure.

    The content is text, bytes or a NetworkX graph, and `table` is the text of a component table.
    """

    def value(content, table=None, **options):
        path = tmp_path / "network"
        if isinstance(content, nx.Graph):
            nx.write_graphml(content, path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if table is not None:
            options["components"] = tmp_path / "data.csv"
            options["components"].write_text(table)
        options.setdefault("terminals", ["s", "t"])
        return rj.estimate(key, rj.read(path, **options)).value

    return value
