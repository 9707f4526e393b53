"""The three methods of vLLM that we wrap. It has no plug-in point for defaults, requests or quantised experts."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from vllm.config import get_current_vllm_config_or_none
from vllm.engine.arg_utils import EngineArgs
from vllm.exceptions import VLLMValidationError

from etc_cute.integrations.vllm import read_switch, settings
from etc_cute.integrations.vllm.options import read_options, with_route


def install(route: str) -> None:
    _wrap(EngineArgs, "create_engine_config", _create_engine_config)
    if route == "model":
        from vllm.v1.engine.input_processor import InputProcessor

        _wrap(InputProcessor, "_validate_params", _validate_params)
    else:
        from vllm.model_executor.layers.fused_moe.routed_experts import RoutedExperts

        _wrap(RoutedExperts, "_get_quant_method", _get_quant_method)


@functools.cache
def _wrap(owner: type, name: str, around: Callable[..., Any]) -> None:
    """Once. ``around`` gets vLLM's method, and then its arguments."""
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        return around(stock, *arguments, **keywords)

    setattr(owner, name, wrapped)


def _create_engine_config(stock: Callable[..., Any], args: Any, *others: Any, **keywords: Any) -> Any:
    if (route := read_switch()) is not None:
        args.additional_config = with_route(args.additional_config, route)
    if route != "model":
        return stock(args, *others, **keywords)
    settings.check_arguments(args)
    limits = settings.fill_in(args, read_options(args, route) or {})
    config = stock(args, *others, **keywords)
    if args.max_model_len in (None, -1):
        config.model_config.max_model_len = min(config.model_config.max_model_len, limits.max_context)
    settings.check_config(config, limits)
    return config


def _validate_params(stock: Callable[..., Any], processor: Any, params: Any, *others: Any, **keywords: Any) -> Any:
    """Here an error reaches one client. In the worker it would end the engine."""
    if read_options(processor.vllm_config, "model") is not None:
        for name in settings.REFUSED_IN_REQUESTS:
            if getattr(params, name, None) is not None:
                raise VLLMValidationError(f"etc-cute's whole-model route does not implement {name}", parameter=name)
    return stock(processor, params, *others, **keywords)


def _get_quant_method(stock: Callable[..., Any], layer: Any, *others: Any, **keywords: Any) -> Any:
    method, config = stock(layer, *others, **keywords), get_current_vllm_config_or_none()
    if (options := read_options(config, "experts")) is not None:
        from etc_cute.integrations.vllm.experts import take_over

        take_over(method, layer, config, options)
    return method
