import bz2
import gzip
import lzma
import runpy
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from sagopt.experiments import read_libsvm

PACKS = {"data.gz": gzip.compress, "data.bz2": bz2.compress, "data.xz": lzma.compress}
TEXT = "+1 1:0.3 3:-1e-7 # café\n-1 2:1234.5\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(("name", "pack"), [("data", bytes), *PACKS.items()])
def test_every_encoding_gives_the_same_numbers(encoding, mark, newline, name, pack, tmp_path):
    (tmp_path / name).write_bytes(pack((mark + TEXT.replace("\n", newline)).encode(encoding)))
    X, y = read_libsvm(tmp_path / name)
    assert_array_equal(X.toarray(), [[0.3, 0, -1e-7], [0, 1234.5, 0]])
    assert_array_equal(y, [1, -1])


@pytest.mark.parametrize("name", PACKS)
@pytest.mark.parametrize("fault", ["overwritten", "cut short", "not packed"])
def test_a_damaged_archive_is_a_value_error_that_names_it(name, fault, tmp_path):
    rows = b"".join(b"1 1:%d 2:0.5\n" % i for i in range(5000))
    whole = PACKS[name](rows)
    damaged = {"overwritten": whole[:30] + b"\xff" * 10 + whole[40:], "cut short": whole[:-40]}
    (tmp_path / name).write_bytes(damaged.get(fault, rows))
    with pytest.raises(ValueError, match=f"{name} as a LIBSVM file"):
        read_libsvm(tmp_path / name)


def test_a_comment_in_a_legacy_encoding_is_ignored(tmp_path):
    (tmp_path / "data").write_bytes(TEXT.encode("cp1252"))
    assert read_libsvm(tmp_path / "data")[0].shape == (2, 3)


@pytest.mark.parametrize("content", [b"", b"age,height\n3,4\n", b"1 1:2\xff5\n", b"\x89PNG\r\n"])
def test_another_kind_of_file_is_refused_by_name(content, tmp_path):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(ValueError, match="other as a LIBSVM file"):
        read_libsvm(tmp_path / "other")


def test_the_demo_reads_what_powershell_writes(tmp_path, monkeypatch, capsys):
    (tmp_path / "data").write_text(TEXT * 10, "utf-16", newline="\r\n")
    monkeypatch.setattr(sys, "argv", ["demo.py", str(tmp_path / "data")])
    runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/demo.py"), run_name="__main__")
    assert f"{10 * TEXT.count(chr(10))} rows" in capsys.readouterr().out
