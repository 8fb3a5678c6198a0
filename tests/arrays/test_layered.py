"""`LayeredTable`, compared with a plain array that gets the same changes."""

from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamdeen.arrays import layered
from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.resources import spans

ROW = np.dtype([("number", np.int32), ("version", np.float32, (2,))])


def rows(numbers, version):
    return np.array([(number, [version] * 2) for number in numbers], ROW)


@given(st.integers(0, 30), st.lists(st.tuples(st.sets(st.integers(0, 40)), st.integers(0, 4))))
def test_every_version_reads_as_a_plain_array_would(size, changes):
    versions = [(LayeredTable.of(rows(range(size), 0)), rows(range(size), 0))]
    with mock.patch.object(layered, "SMALL_TABLE_ROWS", 0):
        for version, (changed, added) in enumerate(changes, 1):
            table, plain = versions[-1]
            numbers = [
                *sorted(n for n in changed if n < len(plain)),
                *len(plain) + np.arange(added),
            ]
            plain = np.append(plain, np.zeros(added, ROW))
            plain[numbers] = rows(numbers, version)
            table = table.put(np.array(numbers, np.int32), rows(numbers, version))
            versions.append((table.compacted() if version % 2 else table, plain))
    for table, plain in versions:
        backwards = np.arange(len(plain))[::-1]
        assert table.size == len(plain)
        assert (table.take(backwards) == plain[backwards]).all()
        assert all((table.read(span) == plain[span]).all() for span in spans(len(plain), 7))
        assert (table.map(lambda each: each["version"]) == plain["version"]).all()


def test_a_large_base_is_shared_until_a_third_of_the_rows_has_changed():
    table = LayeredTable.of(np.zeros(3 * layered.SMALL_TABLE_ROWS, ROW))
    for changed, is_shared in (
        (layered.SMALL_TABLE_ROWS - 1, True),
        (layered.SMALL_TABLE_ROWS, False),
    ):
        later = table.put(np.arange(changed), np.ones(changed, ROW)).compacted()
        assert (later.base is table.base) == is_shared
