import os

import pytest

from streamdeen.cli.output_files import check_writable
from streamdeen.errors import StreamdeenError


@pytest.mark.parametrize("path", [".", "absent/out.csv", "file/out.csv"])
def test_a_path_that_cannot_be_a_file_fails_early(tmp_path, path):
    (tmp_path / "file").touch()
    with pytest.raises(StreamdeenError, match="cannot write"):
        check_writable(str(tmp_path / path))


def test_the_check_leaves_no_file_changes_none_and_does_not_wait_for_a_pipe(tmp_path):
    (tmp_path / "old").write_text("kept")
    (tmp_path / "link").symlink_to("target")
    os.mkfifo(tmp_path / "pipe")
    for name in ("old", "new", "link", "pipe"):
        check_writable(str(tmp_path / name))
    assert {each.name for each in tmp_path.iterdir()} == {"old", "link", "pipe"}
    assert (tmp_path / "old").read_text() == "kept"
