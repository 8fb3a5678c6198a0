"""Several files, and folders of them, are read as one stream."""

import gzip

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamdeen.cli import main
from streamdeen.errors import InputError
from streamdeen.ingest.files import content, read_events


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs/more").mkdir(parents=True)
    files = {
        "1.csv": b"src,dst,time\na,b,3\nb,c,1\n",
        "2.csv": b"src,dst,time\n",
        "more/3.gz": gzip.compress(b'{"to": "d", "from": "c", "ts": 3}'),
        "README.md": b"Our logs",
    }
    for name, data in files.items():
        (tmp_path / "logs" / name).write_bytes(data)
    return tmp_path / "logs"


@pytest.mark.parametrize(
    "paths", ["logs", ["logs/1.csv", "logs/2.csv", "logs/more"], ["logs/1.csv", "./logs/"]]
)
@pytest.mark.parametrize("piece_bytes", [2**20, 40])
def test_each_file_has_its_own_layout_and_is_read_once(folder, monkeypatch, paths, piece_bytes):
    monkeypatch.setattr(content, "PIECE_BYTES", piece_bytes)
    (folder / "more/loop").symlink_to(folder / "more")
    reading = read_events(paths)
    assert reading.events["src"].to_pylist() == ["b", "a", "c"]
    assert reading.description.startswith("3 files; ")


def test_a_bad_row_is_named_by_its_file(folder):
    (folder / "2.csv").write_text("src,dst,time\na,b,soon\n")
    with pytest.raises(InputError, match=r"^logs/2\.csv: line 2: "):
        read_events("logs")
    reading = read_events("logs", bad_rows="skip")
    assert len(reading.events) == 3
    assert reading.bad_rows.examples[0].startswith("logs/2.csv: line 2: ")


def test_partitions_become_columns_and_bookkeeping_is_ignored(tmp_path):
    columns = {"src": ["a", "b"], "dst": ["b", "c"], "ts": [1, 2], "date": ["2024-03-01"] * 2}
    table = pa.table(columns | {"network": ["x/y", None]})
    pq.write_to_dataset(table, tmp_path, partition_cols=["date", "network"])
    (tmp_path / "_temporary").mkdir()
    for name in ("_SUCCESS", "._SUCCESS.crc", "part.parquet.crc", "_temporary/part.parquet"):
        (tmp_path / name).write_bytes(b"crc\0")
    events = read_events(str(tmp_path)).events
    assert events.select(["time", "network"]).to_pydict() == {
        "time": [1, 2],
        "network": ["x/y", "default"],
    }
    assert (
        read_events(str(tmp_path), columns="src,dst,date").events["time"][0].as_py() == 1709251200
    )


@pytest.mark.parametrize(
    "command",
    [
        "replay logs/2.csv logs/1.csv --output logs/1.csv",
        "replay logs --report logs/more/3.gz",
        "evaluate logs --output logs/../logs/1.csv",
        "fit logs/2.csv logs --pairs pairs.csv --output logs/1.csv",
    ],
)
def test_no_output_overwrites_any_input(folder, capsys, command):
    assert main([*command.split(), "--window", "1s"]) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert len(read_events("logs").events) == 3


def test_data_about_licences_is_not_taken_for_a_licence(folder):
    for name in ("LICENSE", "licence.txt", "README.konect", "readme_first.txt"):
        (folder / name).write_text("Some words")
    for name in ("licences-2024.csv", "license.csv", "licensees/1.txt"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("src,dst,time\nx,y,9\n")
    assert read_events("logs").events["src"].to_pylist() == ["b", "a", "c", "x", "x", "x"]
