import ast
import importlib
from pathlib import Path

import pytest

import etc_cute as etc

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_matches_pytorch(path, device, capsys, monkeypatch):
    on = etc.Kernel.on
    monkeypatch.setattr(etc.Kernel, "on", lambda kernel, *args: on(kernel, *args, **device.options(sms=5)))
    importlib.import_module(f"examples.{path.stem}").main(device.name)
    assert capsys.readouterr().out.endswith("matches PyTorch\n")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_uses_public_names_only(path):
    modules = {"etc": etc, "ops": etc.ops, "schedulers": etc.schedulers}
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("etc_cute."):
            assert node.module.count(".") == 1
            assert {name.name for name in node.names} <= set(importlib.import_module(node.module).__all__)
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            if isinstance(node.value, ast.Name) and node.value.id in modules:
                assert node.attr in modules[node.value.id].__all__
