"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path
from typing import NamedTuple

from gpu_pnp.errors import format_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    content: str
    guessed: bool  # the file is in some legacy code page, read as Windows-1252


def read_text(path: Path, most_bytes: int) -> Text:
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}.") from None
    if len(raw) > most_bytes:
        raise ValueError(f"is larger than the limit of {format_bytes(most_bytes)}.")

    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        content, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError("is not text. Save it as UTF-8.") from None
        content, guessed = raw.decode("cp1252", errors="replace"), True
    content = content.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    for invisible in "\ufeff\u200b":
        content = content.replace(invisible, "")
    for space in "\u00a0\u202f":
        content = content.replace(space, " ")
    if "\0" in content:
        raise ValueError("is not text. Save it as UTF-8.")
    return Text(content, guessed)
