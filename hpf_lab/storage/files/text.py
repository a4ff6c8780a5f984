"""Text files as editors and spreadsheets save them."""

import codecs
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpf_drivers import InputError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike, max_bytes: int) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as cp1252. Newlines become LF."""
    file = Path(path)
    try:
        if file.stat().st_size > max_bytes:
            raise InputError(f"{file} is larger than the limit of {max_bytes / 1e6:g} MB")
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # Old DOS programs end a file with Ctrl-Z.
            text = text.lstrip("\ufeff").rstrip("\x1a")
            return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    raise InputError(f"{file} is not text in UTF-8, UTF-16 or cp1252. Save it as plain text")


def output_path(path: PathLike, *suffixes: str) -> Path:
    """Refuse a name that cannot be written, or is of another kind of file, such as a database."""
    target = Path(path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {target}: end the name with {' or '.join(suffixes)}")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: there is no such folder")
    return target


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """An unused name in the folder of ``path``. What is left under it is removed afterwards.

    On Windows, a file from a `tempfile.TemporaryDirectory` stays closed to other users wherever
    it is moved. One that is made in its folder gets that folder's access list.
    """
    scratch = path.with_name(f".hpf-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield scratch
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that replaces ``path`` on success, so that a failure loses nothing."""
    target = Path(path)
    try:
        with scratch_beside(target) as scratch:
            yield scratch
            if os.name != "nt" and target.is_file():
                with suppress(OSError):
                    shutil.copymode(target, scratch)
            scratch.replace(target)
    except OSError as error:
        held = isinstance(error, PermissionError) and os.path.isfile(target)  # noqa: PTH113
        hint = ". If another program has it open, close it there" if held else ""
        raise InputError(f"cannot write {target}: {error.strerror or error}{hint}") from None


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
