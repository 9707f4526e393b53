"""vLLM's plug-in. Every vLLM process calls `register`, so with the switch off this imports nothing more."""

from __future__ import annotations

import importlib.metadata
import os

from etc_cute.errors import ArgumentError

SWITCH = "ETC_CUTE_VLLM"
ROUTES = ("experts", "model")
# We rely on its internals, which change with each minor release.
SUPPORTED_VERSION = "0.35"


def read_switch() -> str | None:
    route = os.environ.get(SWITCH) or None
    if route not in (None, *ROUTES):
        raise ArgumentError(f"{SWITCH} must be {' or '.join(ROUTES)}, or not set; got {route!r}")
    return route


def register() -> None:
    if (route := read_switch()) is None:
        return
    version = importlib.metadata.version("vllm")
    if version.split(".")[:2] != SUPPORTED_VERSION.split("."):
        raise ArgumentError(
            f"{SWITCH}={route} needs vLLM {SUPPORTED_VERSION}, but this is vLLM {version}; "
            f"install 'vllm=={SUPPORTED_VERSION}.*', or unset {SWITCH}"
        )
    from etc_cute.integrations.vllm import hooks

    hooks.install(route)
