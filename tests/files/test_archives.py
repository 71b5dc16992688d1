import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import polars as pl
import pytest

import bicens as bc
from bicens._cli.main import main
from bicens._files import archives

TEXT = b"left,right\n1,2\n3,4\n"
ROWS = [(1, 2), (3, 4)]


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def read(content, **options):
    return bc.read(io.BytesIO(content), **options).rows()


def test_the_one_table_in_an_archive_is_found():
    clutter = ("xl/", "__MACOSX/xl/._a.csv", ".DS_Store", "README.txt", "Codebook.pdf", "a.do")
    content = zipped(dict.fromkeys(clutter, "") | {"xl/a.csv.gz": gzip.compress(TEXT)})
    assert read(content) == read(gzip.compress(content)) == ROWS


def test_several_tables_are_listed_and_one_is_chosen():
    several = (Path(__file__).parents[1] / "data" / "r" / "several.rda").read_bytes()
    content = zipped({"study/a.csv": "x\n1\n", "study/b.csv": TEXT, "c.rda": several})
    with pytest.raises(bc.DataError, match=r"'study/a.csv', 'study/b.csv'.*table='study/a.csv'"):
        read(content)
    assert read(content, table="study/b.csv") == read(content, table="b.csv") == ROWS
    with pytest.raises(bc.DataError, match=r"table='c\.rda/first'"):
        read(content, table="c.rda")
    assert read(content, table="c.rda/first") == [(1,), (2,), (3,)]
    assert read(zipped({"c.rda": several}), table="first") == [(1,), (2,), (3,)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (zipped({}), {}, "no table. It holds nothing"),
        (zipped({"a.pdf": ""}), {}, "no table. It holds 'a.pdf'"),
        (zipped({"a.csv": ""}), {}, "a.csv in the file is empty"),
        (zipped({"a.csv": TEXT}), {"table": "b.csv"}, "no table 'b.csv'"),
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), {"table": "c"}, "no table 'c'. Its files are"),
        (zipped({"a.csv": TEXT})[:-30], {}, "cannot be read as excel or zip"),
        (zipped({"a.csv": TEXT}).replace(b"\x14\0\0\0\x08", b"\x14\0\1\0\x08"), {}, "password"),
        (gzip.compress(bz2.compress(lzma.compress(zipped({"a": TEXT})))), {}, "times over"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(bc.DataError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda content: zipped({"a.csv": content}),
        lambda content: zipped({"a.csv.gz": gzip.compress(content)}),
        lambda content: zipped({"[Content_Types].xml": "", "xl/sharedStrings.xml": content}),
    ],
)
def test_a_small_file_may_not_unpack_to_any_size(pack, monkeypatch):
    monkeypatch.setattr(archives, "_BYTES_ALWAYS_ALLOWED", 1_000_000)
    with pytest.raises(bc.DataError, match=r"unpacks to more than 1 MB.*unpack it first"):
        read(pack(TEXT + b"\n" * 1_000_000))


def test_a_gigabyte_is_refused_before_it_is_unpacked():
    with pytest.raises(bc.DataError, match=r"unpacks to more than 10\d MB"):
        read(gzip.compress(TEXT) + gzip.compress(b"\n" * 2**22) * 256)


def test_fields_are_counted_before_they_are_split(monkeypatch):
    monkeypatch.setattr(archives, "_CELLS_ALWAYS_ALLOWED", 1000)
    content = TEXT + b"1,2\n" * 10_000
    assert len(read(content)) == 10_002
    with pytest.raises(bc.DataError, match=r"20,006 cells.*unpack it first"):
        read(bz2.compress(content))


def test_compressed_columns_are_counted_first_and_a_command_scans_them(monkeypatch, tmp_path):
    monkeypatch.setattr(archives, "_CELLS_ALWAYS_ALLOWED", 1000)
    table = pl.select(t=pl.repeat(1, 200_000))
    table.write_parquet(tmp_path / "parquet")
    table.write_ipc(tmp_path / "ipc", compression="zstd")
    for kind in ("parquet", "ipc"):
        with pytest.raises(bc.DataError, match=f"200,000 cells.*scan_{kind}"):
            bc.read(tmp_path / kind)
    assert main(["npmle", str(tmp_path / "parquet"), "--exact", "t"]) == 0
