"""What the user tells us through vLLM's ``additional_config``, which reaches every process of an engine."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from etc_cute.errors import ArgumentError

KEY = "etc_cute"
_OF_BOTH = ("device", "scheduler", "sms", "deadline", "check", "seed")
OPTIONS = {"experts": (*_OF_BOTH, "max_tokens"), "model": (*_OF_BOTH, "strict", "kernel")}


def with_route(additional_config: Any, route: str) -> dict[str, Any]:
    """vLLM keys its compiled graphs by this dict, so none that was traced for other experts is reused."""
    if not isinstance(additional_config, Mapping) or not isinstance(given := additional_config.get(KEY, {}), Mapping):
        raise ArgumentError(
            f'additional_config must be like {{"{KEY}": {{"sms": 140}}}}, got {additional_config!r:.80}'
        )
    for name in given.keys() - {"route", *OPTIONS[route]}:
        raise ArgumentError(f"the {route} route has no option '{name}'; there are {', '.join(OPTIONS[route])}")
    if given.get("device", "cuda") not in ("cuda", "sim"):
        raise ArgumentError(f"the device must be 'cuda' or 'sim', since vLLM assigns the GPUs; got {given['device']!r}")
    return {**additional_config, KEY: {**given, "route": route}}


def read_options(config: Any, route: str) -> dict[str, Any] | None:
    """Of a ``VllmConfig``; None if that engine does not take ``route``."""
    extra = getattr(config, "additional_config", None)
    options = dict(extra.get(KEY, {})) if isinstance(extra, Mapping) else {}
    return options if options.pop("route", None) == route else None
