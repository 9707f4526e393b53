"""The built-in activations of an expert. Each is written once, for the DSL's vectors and for torch's tensors.

Imports no DSL, so that a layer whose kernel is in the cache needs none.
"""

from __future__ import annotations

import enum
import functools
import importlib
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch

from etc_cute.errors import ArgumentError
from etc_cute.ops.checks import check_function

# `torch` or `vector_math`, and what that computes with.
Math: TypeAlias = Any
Values: TypeAlias = Any
UNGATED = "_no_mul"
SETTINGS = ("alpha", "limit", "up_limit")


def _silu(m: Math, x: Values) -> Values:
    return x * m.sigmoid(x)


def _gelu(m: Math, x: Values) -> Values:
    return x * (0.5 + 0.5 * m.erf(x * math.sqrt(0.5)))


def _gelu_tanh(m: Math, x: Values) -> Values:
    # (1 + tanh(z)) / 2 is sigmoid(2z), which the hardware gives more exactly.
    return x * m.sigmoid(x * (1.0 + 0.044715 * x * x) * math.sqrt(8 / math.pi))


def _relu(m: Math, x: Values) -> Values:
    return m.clamp(x, min=0.0)


def _relu2(m: Math, x: Values) -> Values:
    positive = _relu(m, x)
    return positive * positive


def _gated(unary: Callable[..., Values], m: Math, gate: Values, up: Values, *, limit: float | None = None) -> Values:
    if limit is not None:
        gate, up = m.clamp(gate, max=limit), m.clamp(up, -limit, limit)
    return unary(m, gate) * up


def _swigluoai(m: Math, gate: Values, up: Values, *, alpha: float = 1.702, limit: float = 7.0) -> Values:
    gate = m.clamp(gate, max=limit)
    return gate * m.sigmoid(gate * alpha) * (m.clamp(up, -limit, limit) + 1.0)


def _swiglustep(m: Math, gate: Values, up: Values, *, limit: float = 7.0) -> Values:
    return m.clamp(_silu(m, gate), max=limit) * m.clamp(up, -limit, limit)


def _situ(m: Math, gate: Values, up: Values, *, limit: float, up_limit: float | None = None) -> Values:
    if up_limit is not None:
        up = m.tanh(up * (1 / up_limit)) * up_limit
    return m.tanh(gate * (1 / limit)) * limit * m.sigmoid(gate) * up


_UNARY = {"silu": _silu, "gelu": _gelu, "gelu_tanh": _gelu_tanh, "relu": _relu, "relu2": _relu2}
# The names are vLLM's. Keyword parameters are an activation's settings.
FORMULAS: dict[str, Callable[..., Values]] = {
    **{name: functools.partial(_gated, unary) for name, unary in _UNARY.items()},
    "swigluoai_uninterleave": _swigluoai,
    "swigluoai": _swigluoai,
    "swiglustep": _swiglustep,
    "situ": _situ,
    **{name + UNGATED: unary for name, unary in _UNARY.items()},
}
# Each setting's default, or REQUIRED.
REQUIRED = inspect.Parameter.empty
DEFAULTS = {
    name: {key: each.default for key, each in inspect.signature(formula).parameters.items() if key in SETTINGS}
    for name, formula in FORMULAS.items()
}
INTERLEAVED = (
    "the activation swigluoai stands for interleaved gate and up rows, which only fused_experts reorders, and only in "
    "plain weights; put the gate's rows first, and use swigluoai_uninterleave"
)
_ALIASES = {"swish": "silu", "gelu_pytorch_tanh": "gelu_tanh"}


@dataclass(frozen=True)
class Activation:
    """A built-in activation with its settings. It maps ``(gate, up)``, or ``up`` alone if it is not ``gated``."""

    name: str
    alpha: float | None = None
    limit: float | None = None
    up_limit: float | None = None
    # What a torch op can carry, and `from_text` reads.
    text: str = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        name = _ALIASES.get(self.name, self.name) if isinstance(self.name, str) else None
        if name not in FORMULAS:
            raise ArgumentError(f"there is no activation {self.name!r}; there are {', '.join(FORMULAS)}")
        object.__setattr__(self, "name", name)
        for setting in SETTINGS:
            object.__setattr__(self, setting, self._settle(setting, getattr(self, setting)))
        object.__setattr__(self, "text", f"{name} {self.alpha} {self.limit} {self.up_limit}")

    def _settle(self, setting: str, value: Any) -> float | None:
        defaults = DEFAULTS[self.name]
        if value is None:
            if defaults.get(setting) is REQUIRED:
                raise ArgumentError(f"the activation {self.name} needs a {setting}: pass an etc.Activation with one")
            return defaults.get(setting)
        if setting not in defaults:
            raise ArgumentError(f"the activation {self.name} has no {setting}")
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
            raise ArgumentError(f"an activation's {setting} must be a positive, finite number, got {value!r}")
        return float(value)

    @staticmethod
    def of(value: Any) -> Activation:
        """From a name, or a member of an enumeration of names, as vLLM has."""
        if isinstance(value, Activation):
            return value
        name = value.value if isinstance(value, enum.Enum) else value
        return _BY_NAME[name] if isinstance(name, str) and name in _BY_NAME else Activation(name)

    @staticmethod
    def from_text(text: str) -> Activation:
        name, *settings = text.split()
        return Activation(name, *(None if each == "None" else float(each) for each in settings))

    @property
    def gated(self) -> bool:
        return not self.name.endswith(UNGATED)

    @property
    def interleaved(self) -> bool:
        """Whether the name says that a gate's rows alternate with those of its up projection."""
        return self.name == "swigluoai"

    def __call__(self, *values: Values) -> Values:
        m = torch if isinstance(values[0], torch.Tensor) else importlib.import_module("etc_cute.ops.vector_math")
        return FORMULAS[self.name](m, *values, **{key: getattr(self, key) for key in DEFAULTS[self.name]})


_BY_NAME = {name: Activation(name) for name, defaults in DEFAULTS.items() if REQUIRED not in defaults.values()}
SILU = _BY_NAME["silu"]


def as_function(activation: Any) -> Callable[..., Values]:
    """A user's function, or a built-in activation, for weights with the gate's rows first."""
    if isinstance(activation, torch.nn.Module) or inspect.isbuiltin(activation) or _is_torchs(activation):
        raise ArgumentError(f"a kernel cannot call torch's {activation}; name the activation, or write it for the DSL")
    function = activation if callable(activation) else Activation.of(activation)
    if isinstance(function, Activation) and function.interleaved:
        raise ArgumentError(INTERLEAVED)
    check_function("the activation", function)
    is_gated(function)
    return function


def is_gated(activation: Callable[..., Values]) -> bool:
    if isinstance(activation, Activation):
        return activation.gated
    parameters = inspect.signature(activation).parameters.values()
    count = sum(each.default is REQUIRED and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
    if count not in (1, 2):
        raise ArgumentError(f"an activation takes (gate, up) or (up), but {activation} takes {count} arguments")
    return count == 2


def halves_apart(interleaved: torch.Tensor) -> torch.Tensor:
    """A view ``[E, 2, I, ...]`` of a weight or bias whose gate and up rows alternate."""
    return interleaved.unflatten(1, (-1, 2)).transpose(1, 2)


def _is_torchs(function: Any) -> bool:
    return inspect.isfunction(function) and function.__module__.partition(".")[0] == "torch"
