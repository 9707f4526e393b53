"""Takes a Python value apart, one level deep, so that it can be compared with another and put together again."""

from __future__ import annotations

import abc
import dis
import enum
import functools
import hashlib
import inspect
import struct
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

# Their functions and classes are taken not to change while a graph is built.
LIBRARIES = sys.stdlib_module_names | {"etc_cute", "cutlass", "torch", "numpy"}
# Larger arrays are not copied, and are equal only to themselves.
MAX_ARRAY_ELEMENTS = 2**16
_PLAIN = (type(None), bool, int, str, bytes, complex, range)
# What Python puts in a class by itself.
_IMPLIED = {"__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "__doc__", "_abc_impl"}
# A function that uses one of these may read any of its module's globals.
_OPEN_ENDED = {"globals", "eval", "exec", "IMPORT_NAME"}


@dataclass(frozen=True)
class Anatomy:
    """``make(*head)`` gives the value, or an empty one into which ``fill`` puts the body. Only bodies form cycles."""

    label: object
    make: Callable[..., Any]
    head: tuple[Any, ...] = ()
    body: Mapping[Any, Any] = field(default_factory=dict)
    fill: Callable[[Any, dict[Any, Any]], object] = lambda value, body: None
    # Whether code may tell it from an equal one by `is` or `==`.
    has_identity: bool = False


@dataclass(frozen=True)
class _Used:
    """Those attributes of a module that a function may read."""

    module: types.ModuleType
    names: frozenset[str]


def original(part: Any) -> Any:
    """What a part stands for."""
    return part.module if type(part) is _Used else part


def leaf_label(value: object) -> object:
    """For a value that is not taken apart. It tells 1 from 1.0 and True, and 0.0 from -0.0."""
    if type(value) is float:
        return struct.pack("d", value).hex(), float
    return repr(value) if type(value) in _PLAIN else id(value)


def dissect(value: Any) -> Anatomy | None:
    """None for a leaf."""
    kind = type(value)
    if kind is float or kind in _PLAIN or kind is object or isinstance(value, enum.Enum | types.ModuleType):
        return None
    if kind is tuple:
        return Anatomy(tuple, lambda *items: items, value)
    if kind is list:
        return Anatomy(list, list, (), dict(enumerate(value)), lambda made, body: made.extend(body.values()))
    if kind in (set, frozenset):
        return Anatomy(kind, lambda *items: kind(items), tuple(value))
    if kind is types.MappingProxyType:
        return Anatomy(kind, kind, (dict(value),))
    if kind is types.FunctionType:
        return _function(value)
    if kind is types.CellType:
        return _cell(value)
    if kind is types.MethodType:
        return Anatomy(kind, kind, (value.__func__, value.__self__))
    if kind in (staticmethod, classmethod):
        return Anatomy(kind, kind, (value.__func__,))
    if kind is property:
        return Anatomy(kind, kind, (value.fget, value.fset, value.fdel))
    if kind is functools.cached_property:
        return Anatomy((kind, value.attrname), functools.partial(_cached_property, value.attrname), (value.func,))
    if kind is _Used:
        return _module(value)
    if isinstance(value, type):
        return _class(value)
    if isinstance(value, np.ndarray | torch.Tensor):
        return _array(value)
    return None if _is_of_a_graph(kind) else _instance(value)


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in LIBRARIES


def _is_of_a_graph(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.") and not kind.__module__.endswith(
        (".expr", ".function", ".packed")
    )


def written_code(function: Any) -> types.CodeType:
    """The DSL replaces a function's code when it first traces it."""
    return getattr(function, "_original_code", function.__code__)


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


@functools.lru_cache(maxsize=4096)
def _read_code(code: types.CodeType) -> tuple[str, tuple[str, ...], frozenset[str]]:
    """A digest that leaves out its name and place; the globals that it reads; and every name that it uses."""
    facts = []
    read: dict[str, None] = {}
    names: set[str] = set()
    for each in nested_code(code):
        constants = [None if isinstance(item, types.CodeType) else repr(item) for item in each.co_consts]
        counts = each.co_argcount, each.co_posonlyargcount, each.co_kwonlyargcount, each.co_flags & ~inspect.CO_NESTED
        facts.append((each.co_code, each.co_exceptiontable, constants, counts, each.co_names, each.co_varnames))
        names.update(each.co_names, (item for item in each.co_consts if isinstance(item, str)))
        for step in dis.get_instructions(each):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "IMPORT_NAME"):
                read[step.opname if step.opname in _OPEN_ENDED else step.argval] = None
    return hashlib.sha256(repr(facts).encode()).hexdigest(), tuple(read), frozenset(names)


def _with_modules_opened(value: Any, names: frozenset[str]) -> Any:
    return _Used(value, names) if isinstance(value, types.ModuleType) and not _is_library(value.__name__) else value


def _function(function: types.FunctionType) -> Anatomy | None:
    space, code = function.__globals__, written_code(function)
    is_library = _is_library(space.get("__name__"))
    if is_library and "<locals>" not in code.co_qualname:
        return None
    digest, read, names = _read_code(code)
    own = {} if is_library else {name: _with_modules_opened(space[name], names) for name in read if name in space}
    label = digest, repr(function.__annotations__), id(space) if is_library or _OPEN_ENDED & {*read} else None
    public = {name: value for name, value in vars(function).items() if not name.startswith("_")}

    def make(*cells: types.CellType) -> types.FunctionType:
        made = types.FunctionType(function.__code__, dict(space) if own else space, function.__name__, None, cells)
        for name in ("__module__", "__qualname__", "__annotations__"):
            setattr(made, name, getattr(function, name))
        vars(made).update(vars(function))
        return made

    def fill(made: types.FunctionType, body: dict[Any, Any]) -> None:
        made.__defaults__, made.__kwdefaults__ = body.pop(0), body.pop(1)
        for (is_global, name), value in body.items():
            (made.__globals__ if is_global else vars(made))[name] = value

    body: dict[Any, Any] = {0: function.__defaults__, 1: function.__kwdefaults__}
    body |= {(True, name): own[name] for name in own} | {(False, name): public[name] for name in public}
    return Anatomy(label, make, function.__closure__ or (), body, fill, has_identity=True)


def _cell(cell: types.CellType) -> Anatomy | None:
    try:
        return Anatomy(types.CellType, types.CellType, (), {"cell_contents": cell.cell_contents}, _set_attributes)
    except ValueError:
        # Its variable has yet to be assigned.
        return None


def _cached_property(name: str, function: Callable[[Any], Any]) -> functools.cached_property[Any]:
    made = functools.cached_property(function)
    made.attrname = name
    return made


def _set_attributes(target: object, body: dict[Any, Any]) -> None:
    for name, value in body.items():
        setattr(target, name, value)


def _module(used: _Used) -> Anatomy:
    def make() -> types.ModuleType:
        made = types.ModuleType(used.module.__name__)
        vars(made).update(vars(used.module))
        return made

    space = vars(used.module)
    body = {name: _with_modules_opened(space[name], used.names - {name}) for name in sorted(used.names & space.keys())}
    return Anatomy(id(used.module), make, (), body, _set_attributes)


def _class(kind: type) -> Anatomy | None:
    if _is_library(kind.__module__) and ("<locals>" not in kind.__qualname__ and not _is_made_by_a_call(kind)):
        return None
    if type(kind) not in (type, abc.ABCMeta):
        return None
    fixed = {name: value for name, value in vars(kind).items() if name in ("__module__", "__slots__")}
    fixed["__qualname__"] = kind.__qualname__
    # What `dataclass` and `typing` note about a class repeats what its methods say.
    notes = {name: value for name, value in vars(kind).items() if name.startswith(("__dataclass_", "__annotat"))}
    body = {
        name: value
        for name, value in vars(kind).items()
        if name not in _IMPLIED | fixed.keys() | notes.keys() and not isinstance(value, types.MemberDescriptorType)
    }

    def make(*bases: type) -> Any:
        return type(kind)(kind.__name__, bases, fixed | notes)

    label = kind.__name__, repr(fixed.get("__slots__"))
    return Anatomy(label, make, kind.__bases__, body, _set_attributes, has_identity=True)


def _is_made_by_a_call(kind: type) -> bool:
    """`types.new_class` and `make_dataclass` give a class their own module's name."""
    return kind.__module__ in ("types", "abc") and not hasattr(sys.modules[kind.__module__], kind.__name__)


def _array(array: np.ndarray | torch.Tensor) -> Anatomy | None:
    if isinstance(array, torch.Tensor):
        if array.numel() > MAX_ARRAY_ELEMENTS or array.device.type != "cpu" or array.layout != torch.strided:
            return None
        kept: Any = array.detach().clone(memory_format=torch.contiguous_format)
        data = kept.flatten().view(torch.uint8).numpy().tobytes()
    elif array.size > MAX_ARRAY_ELEMENTS or array.dtype.hasobject:
        return None
    else:
        kept = array.copy()
        data = kept.tobytes()
    return Anatomy((type(array), str(array.dtype), tuple(array.shape), hashlib.sha256(data).hexdigest()), lambda: kept)


def _instance(value: Any) -> Anatomy | None:
    """By the protocol of `pickle` and `copy`."""
    try:
        reduced: Any = value.__reduce_ex__(4)
    except Exception:
        return None
    if isinstance(reduced, str):
        return None
    make, arguments = reduced[:2]
    state, items, pairs = (*reduced[2:], None, None, None)[:3]
    body: dict[Any, Any] = {}
    if hasattr(value, "__setstate__"):
        body |= {} if state is None else {("state", 0): state}
    else:
        for group in state if isinstance(state, tuple) else (state,):
            body |= {("attribute", name): group[name] for name in sorted(group or ())}
    body |= {("item", number): item for number, item in enumerate(items or ())}
    body |= {("pair", number): tuple(pair) for number, pair in enumerate(pairs or ())}
    has_identity = type(value).__eq__ is object.__eq__
    return Anatomy(object, lambda make, *rest: make(*rest), (make, *arguments), body, _fill_instance, has_identity)


def _fill_instance(made: Any, body: dict[Any, Any]) -> None:
    for (role, name), part in body.items():
        if role == "state":
            made.__setstate__(part)
        elif role == "attribute":
            object.__setattr__(made, name, part)
        elif role == "item":
            made.append(part)
        else:
            made[part[0]] = part[1]
