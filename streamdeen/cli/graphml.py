"""Write a network with its groups as GraphML, which Gephi, NetworkX, igraph and Cytoscape open."""

import re
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import pyarrow as pa

from streamdeen.cli.output_files import writing

_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="label" for="node" attr.name="label" attr.type="string"/>
<key id="side" for="node" attr.name="side" attr.type="string"/>
<key id="group" for="node" attr.name="group" attr.type="long"/>
<key id="community" for="node" attr.name="community" attr.type="int"/>
<key id="meetings" for="node" attr.name="meetings" attr.type="long"/>
<key id="weight" for="edge" attr.name="weight" attr.type="double"/>
<graph edgedefault="{kind}">
"""
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_ROWS_AT_ONCE = 65_536


def write_graphml(path: Path, vertices: pa.Table, edges: pa.Table, *, directed: bool) -> None:
    """Write the tables that a `GroupView` gives. An edge's weight is its number of meetings."""
    ids, labels = _node_ids(vertices)
    with writing(path) as file:
        file.write(_HEAD.format(kind="directed" if directed else "undirected").encode())
        fields = vertices.drop_columns("vertex").to_pydict()
        for node, label, *values in zip(ids, labels, *fields.values(), strict=True):
            data = zip(("label", *fields), (escape(label, {"\r": "&#13;"}), *values), strict=True)
            text = "".join(f'<data key="{key}">{value}</data>' for key, value in data)
            file.write(f"<node id={node}>{text}</node>\n".encode())
        for batch in edges.to_batches(_ROWS_AT_ONCE):
            lines = (
                f'<edge source={ids[src]} target={ids[dst]}><data key="weight">{n}</data></edge>\n'
                for src, dst, n in zip(*batch.to_pydict().values(), strict=True)
            )
            file.write("".join(lines).encode())
        file.write(b"</graph>\n</graphml>\n")


def _node_ids(vertices: pa.Table) -> tuple[list[str], list[str]]:
    """Return each vertex's quoted id in the file, which no other has, and its label.

    XML cannot hold most control characters, so they are spelled out as in Python.
    """
    names = vertices["vertex"].to_pylist()
    labels = [_NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], name) for name in names]
    sides = vertices["side"].to_pylist() if "side" in vertices.column_names else [""] * len(names)
    ids, taken = [], set(names)
    for name, label, side in zip(names, labels, sides, strict=True):
        node = label
        while node != name and node in taken:
            node += "'"
        taken.add(node)
        ids.append(quoteattr(f"{side}:{node}" if side else node))
    return ids, labels
