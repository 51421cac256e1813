"""Reads a case file."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from gpu_pnp.case import limits
from gpu_pnp.case.definition import Case
from gpu_pnp.case.faults import CaseError, excerpt
from gpu_pnp.case.overrides import set_value
from gpu_pnp.case.readers.text import read_text
from gpu_pnp.case.table import normal_key

_SAME_IN_WINDOWS_CODE_PAGES = "µ°²³·"


def load_case(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and validate a TOML case file. `overrides` maps dotted keys to values."""
    path = Path(path)
    try:
        tables = _read_tables(path)
        for key, value in (overrides or {}).items():
            set_value(tables, key, value)
        _anchor_files(tables, path.absolute().parent)
        return Case(**tables)
    except CaseError as error:
        raise CaseError(error.faults, str(path)) from None
    except RecursionError:
        raise CaseError([("", "nests its tables or lists too deeply.")], str(path)) from None


def _read_tables(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, limits.CASE_BYTES)
    except ValueError as error:
        raise CaseError([("", str(error))]) from None
    if re.search(r"""(?:\. *+[\w"'-]++ *+){32}""", text.content):
        raise RecursionError  # tomllib takes quadratic time and memory over such a key
    try:
        tables = tomllib.loads(text.content)
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        shown = text.content.split("\n")[int(line[1]) - 1].strip() if line else ""
        hint = 'Text and units go in straight quotes ("0.1 M"), and decimals take a point (0.5).'
        if re.search(r'"[^"]*\\', shown):
            hint = "Put a Windows path in single quotes ('C:\\data\\a.tif'), or write it with /."
        problem = f"is not valid TOML: {error}: {excerpt(shown)}. {hint}"
        raise CaseError([("", problem)]) from None
    for word in _words(tables) if text.guessed else ():
        if any(ord(char) > 127 and char not in _SAME_IN_WINDOWS_CODE_PAGES for char in word):
            problem = f"is in an unknown code page, so {excerpt(word)} may be misread."
            raise CaseError([("", f"{problem} Save it as UTF-8.")])
    return tables


def _words(node: Any) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, dict | list):
        for item in [*node, *node.values()] if isinstance(node, dict) else node:
            yield from _words(item)


def _anchor_files(node: Any, folder: Path) -> None:
    if isinstance(node, list):
        for item in node:
            _anchor_files(item, folder)
    elif isinstance(node, dict):
        for key, value in node.items():
            if normal_key(key) == "file" and isinstance(value, str):
                node[key] = folder / os.path.expanduser(value.strip().replace("\\", "/"))  # noqa: PTH111
            else:
                _anchor_files(value, folder)
