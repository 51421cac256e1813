"""The snippets in the docs run as written, and the docs cover what is public."""

import os
import re
import sys
from pathlib import Path

import pytest

import gpu_pnp as pnp
from gpu_pnp.case import schema
from support import ROOT, process

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Blocks marked `console` install software, need a cluster or take minutes; these are not run.
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_snippets_run(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "timeout": 400}
    script = ""
    for language, text in BLOCK.findall(page.read_text()):
        if text.startswith("# ") and language != "sh":
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "python":
            script += text
        else:
            done = process("sh", "-ec", text, **options)
            assert done.returncode == 0, text + done.stderr
    done = process(sys.executable, "-c", script, **options)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_public_name_and_key_is_documented():
    api, keys = ((ROOT / "docs" / name).read_text() for name in ("api.md", "case-file.md"))
    members = [name for name in dir(pnp.Simulation) if not name.startswith("_")]
    for name in {*pnp.__all__, *members} - {"__version__"}:
        assert re.search(rf"[`.]{name}\b", api), name
        assert hasattr(pnp, name) or name in members
    for table in {*map(str.title, schema.Tables.model_fields), "GridAxis"} - {"Parameters"}:
        for key in getattr(schema, table).model_fields:
            assert f"`{key}`" in keys, key
