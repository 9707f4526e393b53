"""The entry point, which needs no vLLM until the switch is on."""

import importlib.metadata
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import etc_cute as etc
from etc_cute.integrations import vllm as plugin
from etc_cute.integrations.vllm.options import with_route

PROJECT = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]


def test_with_the_switch_off_the_entry_point_imports_next_to_nothing():
    (target,) = PROJECT["entry-points"]["vllm.general_plugins"].values()
    program = f"import pkgutil, sys; pkgutil.resolve_name({target!r})(); print(*sys.modules)"
    variables = {name: value for name, value in os.environ.items() if name != plugin.SWITCH}
    modules = set(subprocess.check_output([sys.executable, "-c", program], env=variables, text=True).split())
    assert not modules & {"cutlass", "cuda", "torch", "numpy", "vllm"}
    ours = {name.removeprefix("etc_cute.") for name in modules if name.startswith("etc_cute.")}
    assert ours == {"errors", "moved", "integrations", "integrations.vllm"}


@pytest.mark.parametrize("version", ["0.34.1", "0.36.0rc1", "0.350.0", "1.35.0", "0.1.dev7+g12"])
def test_another_version_of_vllm_is_refused(monkeypatch, version):
    monkeypatch.setenv(plugin.SWITCH, "experts")
    monkeypatch.setattr(importlib.metadata, "version", lambda name: version)
    with pytest.raises(etc.ArgumentError, match=r"needs vLLM 0\.35, but this is vLLM"):
        plugin.register()


def test_the_extra_installs_the_version_that_we_support():
    assert PROJECT["optional-dependencies"]["vllm"] == [f"vllm=={plugin.SUPPORTED_VERSION}.*"]


def test_a_switch_that_names_no_route_is_refused(monkeypatch):
    monkeypatch.setenv(plugin.SWITCH, "1")
    with pytest.raises(etc.ArgumentError, match="must be experts or model"):
        plugin.register()


@pytest.mark.parametrize(
    ("given", "message"),
    [({"kernel": "a"}, "no option 'kernel'"), ({"device": "cuda:1"}, "vLLM assigns the GPUs"), ("sim", "must be like")],
)
def test_wrong_options_are_refused(given, message):
    with pytest.raises(etc.ArgumentError, match=message):
        with_route({"etc_cute": given}, "experts")
