"""The tensors in which each library stores one quantised weight."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import torch

from etc_cute.checkpoints.schemes import COMPRESSED, FP8, MODELOPT, MXFP4, Quantization
from etc_cute.checkpoints.shards import Stored
from etc_cute.errors import ModelError
from etc_cute.graph.packed import Packing
from etc_cute.graph.quantized import BLOCKS
from etc_cute.graph.tensors import format_shape

FLOATS = ("BF16", "F16", "F32", "F64")
# Endings of static scales, of activations and of an FP8 cache. The kernels work out their own, or need none.
UNUSED_SCALES = ("input_scale", "input_global_scale", "activation_scale", ".k_scale", ".v_scale")
_E4M3, _BYTES, _EXPONENTS = ("F8_E4M3",), ("U8",), ("U8", "F8_E8M0")
_DATA = {"fp8": _E4M3, "nvfp4": _BYTES, "mxfp4": _BYTES}
_SCALES = {"fp8": ("BF16", "F16", "F32", *_EXPONENTS), "nvfp4": _E4M3, "mxfp4": _EXPONENTS}


class Layout(NamedTuple):
    format: str
    # What the tensors' names add to that of the 16-bit weight.
    data: str
    scale: str
    global_scale: str | None = None
    # Whether the global scale divides.
    divides: bool = False


# Each 32 elements are an axis of their own, and a gate's rows take turns with those of its up projection.
GPT_OSS = Layout("mxfp4", "_blocks", "_scales")
_LAYOUTS = {
    # For all its name, `weight_scale_inv` multiplies.
    FP8: (Layout("fp8", "", "_scale_inv"), Layout("fp8", "", "_scale")),
    MODELOPT: (Layout("fp8", "", "_scale"), Layout("nvfp4", "", "_scale", "_scale_2"), Layout("mxfp4", "", "_scale")),
    COMPRESSED: (
        Layout("fp8", "", "_scale"),
        Layout("nvfp4", "_packed", "_scale", "_global_scale", divides=True),
        Layout("mxfp4", "_packed", "_scale"),
    ),
    MXFP4: (GPT_OSS,),
}


@dataclass(frozen=True)
class StoredWeight:
    """One quantised weight in the files. Making one refuses tensors whose shapes do not fit each other."""

    name: str
    layout: Layout
    data: Stored
    scale: Stored
    global_scale: Stored | None = None

    def __post_init__(self) -> None:
        format, block = self.layout.format, BLOCKS[self.layout.format]
        if self.layout == GPT_OSS and (len(self.data.shape) not in (3, 4) or self.data.shape[-1] != block // 2):
            _refuse_shape(self.data, f"[..., N, K/{block}, {block // 2}]")
        if len(self.shape) not in (2, 3) or 0 in self.shape:
            _refuse_shape(self.data, "that of a matrix, or of one for each expert")
        *batch, rows, depth = self.shape
        if format != "fp8" and (depth % block or self.scale.shape != (*batch, rows, depth // block)):
            _refuse_shape(self.scale, f"one scale for each {block} columns of {format_shape(self.shape)}")
        factors = self.packing.factors
        if self._holds_gate_and_up and factors and 1 < factors[0] < rows and rows % (2 * block):
            raise ModelError(
                f"{self.scale.file}: {self.scale.key} does not say whether its blocks of {block} rows start anew after "
                f"the gate's {rows // 2}; store the experts one by one"
            )

    @property
    def _holds_gate_and_up(self) -> bool:
        return self.name.endswith("gate_up_proj")

    @property
    def is_interleaved(self) -> bool:
        return self.layout == GPT_OSS and self._holds_gate_and_up

    @property
    def names(self) -> list[str]:
        endings = self.layout.data, self.layout.scale, self.layout.global_scale
        return [self.name + ending for ending in endings if ending is not None]

    @property
    def shape(self) -> tuple[int, ...]:
        shape, last = self.data.shape, -2 if self.layout == GPT_OSS else -1
        return (*shape[:last], math.prod(shape[last:]) * (1 if self.layout.format == "fp8" else 2))

    @property
    def _floats(self) -> Stored | None:
        return self.scale if self.layout.format == "fp8" else self.global_scale

    @property
    def packing(self) -> Packing:
        """The shape of the floating-point scales gives their block."""
        if (floats := self._floats) is None:
            return Packing(self.layout.format)
        (*batch, rows, depth), block = self.shape, BLOCKS["fp8"]
        choices = [(1, 1), (rows, 1)]
        if self.layout.format == "fp8":
            choices += [(-(-rows // block), -(-depth // block)), (rows, -(-depth // block))]
        for factors in choices:
            # Libraries drop axes of one, or add them.
            if _squeezed(floats.shape) == _squeezed((*batch, *factors)) and (
                len(floats.shape) != len(self.shape) or floats.shape[-2:] == factors
            ):
                return Packing(self.layout.format, factors)
        _refuse_shape(floats, " or ".join(format_shape((*batch, *each)) for each in dict.fromkeys(choices)))

    def read_factors(self, read: Callable[[Stored], torch.Tensor]) -> torch.Tensor:
        """In fp32, in the packing's shape, and such that they multiply."""
        floats, factors = self._floats, self.packing.factors
        assert floats and factors
        values = read(floats)
        values = (values.view(torch.float8_e8m0fnu) if values.dtype == torch.uint8 else values).float()
        values = values.reciprocal() if self.layout.divides else values
        if not values.isfinite().all():
            raise ModelError(f"{floats.file}: {floats.key} gives a scale that is NaN or infinite")
        return values.reshape(*self.shape[:-2], *factors)


def find_quantized(stored: Mapping[str, Stored], name: str, quantization: Quantization | None) -> StoredWeight | None:
    """What stands for the 16-bit weight ``name``, if its data is quantised."""
    layouts = [
        layout
        for layout in (_LAYOUTS[quantization.method] if quantization else ())
        if (data := stored.get(name + layout.data)) and data.dtype in _DATA[layout.format]
    ]
    if not layouts:
        return None
    data = stored[name + layouts[0].data]
    scaled = [layout for layout in layouts if name + layout.scale in stored]
    if not scaled:
        raise ModelError(f"{data.file}: {data.key} is quantised, but there is no {name + layouts[0].scale}")
    for layout in scaled:
        if (scale := stored[name + layout.scale]).dtype in _SCALES[layout.format]:
            break
    else:
        _refuse_dtype(scale, tuple(dtype for layout in scaled for dtype in _SCALES[layout.format]))
    if layout.global_scale is None:
        return StoredWeight(name, layout, data, scale)
    if (global_scale := stored.get(name + layout.global_scale)) is None:
        raise ModelError(f"{data.file}: {data.key} is NVFP4, but there is no {name + layout.global_scale}")
    check_floats(global_scale)
    return StoredWeight(name, layout, data, scale, global_scale)


def check_floats(tensor: Stored) -> None:
    if tensor.dtype not in FLOATS:
        _refuse_dtype(tensor, FLOATS)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _refuse_dtype(tensor: Stored, wanted: tuple[str, ...]) -> NoReturn:
    raise ModelError(f"{tensor.file}: {tensor.key} has dtype {tensor.dtype}, not {' or '.join(wanted)}")


def _refuse_shape(tensor: Stored, wanted: str) -> NoReturn:
    raise ModelError(f"{tensor.file}: {tensor.key} has shape {format_shape(tensor.shape)}, not {wanted}")
