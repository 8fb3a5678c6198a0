"""Turn a sheet of an Excel or OpenDocument workbook into tab-separated text.

A workbook of a few kilobytes can declare billions of cells, and the library that reads it then
aborts for want of memory. So this file runs as a program of its own, under limits that grow with
the workbook's size. It imports nothing from streamdeen, so that it starts at once.
"""

import csv
import json
import resource
import shutil
import subprocess
import sys
import tempfile
from itertools import islice
from typing import IO

_MIB = 2**20


def convert(workbook: IO[bytes], text: IO[bytes], columns: int) -> list[str]:
    """Write the first sheet with at least so many columns to the file `text`, a line for each row.

    Return the name of that sheet, and of the next such sheet if there is one. Raise a
    `ValueError` if the workbook cannot be read.
    """
    with tempfile.TemporaryFile() as copy:
        workbook.seek(0)
        shutil.copyfileobj(workbook, copy)
        copy.seek(0)
        command = [sys.executable, "-P", __file__, str(columns)]
        child = subprocess.run(
            command, stdin=copy, stdout=text, stderr=subprocess.PIPE, check=False
        )
    if child.returncode:
        raise ValueError(
            "the workbook is damaged, has a password, or unpacks to too much; save it as CSV"
        )
    if not (sheets := json.loads(child.stderr.splitlines()[-1])):
        raise ValueError(f"no sheet of the workbook has {columns} columns or more")
    return sheets


def _limit_resources(size: int) -> None:
    limits = {
        resource.RLIMIT_AS: 384 * _MIB + 100 * size,
        resource.RLIMIT_FSIZE: 32 * _MIB + 100 * size,
        resource.RLIMIT_CPU: 4 + 4 * size // _MIB,
        resource.RLIMIT_CORE: 0,
    }
    for kind, limit in limits.items():
        present = resource.getrlimit(kind)[0]
        if present == resource.RLIM_INFINITY or limit < present:
            resource.setrlimit(kind, (limit, limit))


def _cell_text(value: object) -> str:
    """Write a cell on one line. A workbook keeps every number as a float, so 7.0 becomes 7."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return " ".join(str(value).splitlines())


def _main(columns: int) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    _limit_resources(sys.stdin.buffer.seek(0, 2))
    sys.stdin.buffer.seek(0)
    workbook = CalamineWorkbook.from_filelike(sys.stdin.buffer)
    shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
    names = (each.name for each in workbook.sheets_metadata if (each.typ, each.visible) == shown)
    sheets = (sheet for sheet in map(workbook.get_sheet_by_name, names) if sheet.width >= columns)
    tables = list(islice(sheets, 2))
    with open(sys.stdout.fileno(), "w", encoding="utf-8", newline="", closefd=False) as text:
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        for sheet in tables[:1]:
            writer.writerows(map(_cell_text, row) for row in sheet.iter_rows())
    print(json.dumps([sheet.name for sheet in tables]), file=sys.stderr)


if __name__ == "__main__":
    _main(int(sys.argv[1]))
