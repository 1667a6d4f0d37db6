"""A small file that stands for a huge table is refused before it is read."""

import gzip
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

from jaxbayes import InputError
from jaxbayes.io.tables import _content, _parquet, _workbooks
from jaxbayes.io.tables._read import read_table

pytestmark = pytest.mark.quick
SHEET = "xl/worksheets/sheet1.xml"


def workbook(path, change, compression=zipfile.ZIP_DEFLATED):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in ["x", "y"], [1, 2], [2, 3]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == SHEET else old.read(name))
    return str(path)


def test_gzip_that_expands_past_the_limit(tmp_path):
    (tmp_path / "t").write_bytes(gzip.compress(b"1,2\n" * 250_000) * 10_000)
    with pytest.raises(InputError, match=r"expands to more than .* decompress it first"):
        read_table(str(tmp_path / "t"))


def test_a_large_gzip_within_the_limit_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(_content, "_ALWAYS_ALLOWED", 100)
    (tmp_path / "t").write_bytes(gzip.compress("\n".join(map(str, ["x", *range(900)])).encode()))
    assert read_table(str(tmp_path / "t"))["x"].numbers().tolist() == list(range(900))


def test_a_workbook_that_expands_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(_content, "_ALWAYS_ALLOWED", 10**5)
    with pytest.raises(InputError, match=r"expands to more than .* save it as CSV"):
        read_table(workbook(tmp_path / "t", lambda sheet: sheet + b" " * 10**6))


def test_a_workbook_of_too_many_rows_or_cells(tmp_path, monkeypatch):
    far = workbook(
        tmp_path / "far", lambda sheet: sheet.replace(b'row r="3"', b'row r="999999999"')
    )
    monkeypatch.setattr(_workbooks, "_MOST_ROWS", 1000)
    with pytest.raises(InputError, match="more than 1,000 rows"):
        read_table(far)
    monkeypatch.setattr(_workbooks, "_MOST_CELLS", 5)
    with pytest.raises(InputError, match="or 5 cells"):
        read_table(workbook(tmp_path / "t", bytes))


def test_a_workbook_whose_expansion_cannot_be_bounded(tmp_path):
    with pytest.raises(InputError, match="no workbook is compressed in this way"):
        read_table(workbook(tmp_path / "t", bytes, zipfile.ZIP_BZIP2))


def test_parquet_of_too_many_cells(tmp_path, monkeypatch):
    monkeypatch.setattr(_parquet, "_MOST_CELLS", 5)
    pd.DataFrame({"x": [1, 2, 3], "y": 0}).to_parquet(tmp_path / "t")
    with pytest.raises(InputError, match="has 6 cells, and the limit is 5"):
        read_table(str(tmp_path / "t"))
