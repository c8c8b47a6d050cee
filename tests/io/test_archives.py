import bz2
import gzip
import io
import lzma
import zipfile

import pytest

from suq_jax import SuqError
from suq_jax.io import archives
from suq_jax.io.tables import read_table

TABLE = b"wait;name\n1,5;a\n2,5;b\n"


def zipped(data, *others):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("export/table.csv", "__MACOSX/export/._table.csv", *others):
            archive.writestr(name, data)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_packed_table_is_read_unless_damaged_or_too_large(tmp_path, monkeypatch, pack):
    path = tmp_path / "table"
    path.write_bytes(pack(TABLE))
    assert read_table(path).numbers("wait").tolist() == [1.5, 2.5]
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", len(TABLE) - 1)
    with pytest.raises(SuqError, match="unpacks to more than"):
        read_table(path)
    path.write_bytes(pack(TABLE)[:20])
    with pytest.raises(SuqError, match="damaged"):
        read_table(path)


def test_a_zip_of_several_files_names_them(tmp_path):
    (tmp_path / "two.zip").write_bytes(zipped(TABLE, "other.csv"))
    with pytest.raises(SuqError, match=r"2 files \(export/table.csv, other.csv\)"):
        read_table(tmp_path / "two.zip")
