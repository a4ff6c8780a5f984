"""Files that we write open for a colleague, and a failed write leaves the old file."""

import os
import stat
import tempfile
from pathlib import Path

import pytest

import hpf_lab
from hpf_lab.storage import Database
from hpf_lab.storage.files.text import replacing, write_text


def test_no_file_is_built_in_a_private_folder(monkeypatch):
    """On Windows it would keep that folder's access list, which names its owner alone."""
    for name in ("mkdtemp", "mkstemp"):
        monkeypatch.delattr(tempfile, name)
    with replacing("a.csv") as scratch:
        assert scratch.parent == Path()
        scratch.write_text("a")
    with Database("a.db", "s"):
        pass
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "a.db"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_new_file_follows_the_umask_and_a_replaced_one_keeps_its_mode():
    before = os.umask(0o002)
    try:
        write_text("a.csv", "a")
        with Database("a.db", "s"):
            pass
    finally:
        os.umask(before)
    assert [stat.S_IMODE(path.stat().st_mode) for path in Path().iterdir()] == [0o664] * 2
    write_text("a.csv", "b")
    assert stat.S_IMODE(Path("a.csv").stat().st_mode) == 0o664


def test_a_file_that_a_spreadsheet_holds_open_is_kept_and_the_cause_named(monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    write_text("a.csv", "old")
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(hpf_lab.InputError, match="another program has it open"):
        write_text("a.csv", "new")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"a.csv": "old"}
