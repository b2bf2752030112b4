"""Hypothesis strategies for damaged JSON."""

import copy
import json

from hypothesis import strategies as st

_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=20)
    | st.sampled_from([0, 1, -1, 2**64, "a\n", "\ud800"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=4,
)


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from _places(node[key])


@st.composite
def mutated(draw, document):
    """The document with one value replaced or removed, or its bytes cut short."""
    document = copy.deepcopy(document)
    places = list(_places(document))
    parent, key = places[draw(st.integers(0, len(places) - 1))]
    how = draw(st.sampled_from(["replace", "replace", "replace", "remove", "cut"]))
    if how == "replace":
        parent[key] = draw(_VALUES)
    elif how == "remove":
        del parent[key]
    payload = json.dumps(document).encode()
    return payload[: draw(st.integers(0, len(payload)))] if how == "cut" else payload
