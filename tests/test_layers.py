"""What one layer offers another is explained."""

import ast
import importlib
import inspect

from support import ROOT


def test_a_class_that_another_layer_uses_has_a_docstring():
    bare = set()
    for path in (ROOT / "gpu_pnp").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            home = node.module.split(".") if isinstance(node, ast.ImportFrom) else [""]
            if home[0] != "gpu_pnp" or home[1] == layer:
                continue
            for name in node.names:
                item = getattr(importlib.import_module(node.module), name.name, None)
                if inspect.isclass(item) and item.__module__ == node.module:
                    (definition,) = ast.parse(inspect.getsource(item)).body
                    bare |= set() if ast.get_docstring(definition) else {name.name}
    assert bare == set()
