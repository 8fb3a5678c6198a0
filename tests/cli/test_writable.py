import pytest

from streamdeen.cli.tables import check_writable
from streamdeen.errors import StreamdeenError


@pytest.mark.parametrize("path", [".", "absent/out.csv", "file/out.csv"])
def test_a_path_that_cannot_be_a_file_fails_early(tmp_path, path):
    (tmp_path / "file").touch()
    with pytest.raises(StreamdeenError, match="cannot write"):
        check_writable(str(tmp_path / path))
