import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from streamdeen.arrays.text_index import ABSENT, TextIndex

TEXTS = st.text("ab\0é𝄞", max_size=4)


@given(st.lists(TEXTS, unique=True), st.lists(TEXTS), st.integers(0, 2))
def test_it_finds_what_a_list_finds(known, wanted, skipped):
    index = TextIndex(pa.array(known, pa.large_string()).slice(skipped))
    known, wanted = known[skipped:], wanted + known
    found = index.positions(pa.array(["skipped", *wanted], pa.string()).slice(1))
    assert found.tolist() == [known.index(each) if each in known else ABSENT for each in wanted]
