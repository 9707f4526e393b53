"""Quantised weights, as checkpoints store them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from etc_cute.errors import ArgumentError
from etc_cute.graph.tensors import Kind, Tensor, dtype_name, format_shape

FORMATS = ("fp8", "nvfp4", "mxfp4")
# Elements of a row that share a scale. An FP8 block is as high as it is wide.
BLOCKS = {"fp8": 128, "nvfp4": 16, "mxfp4": 32}
E4M3 = torch.float8_e4m3fn
E4M3_MAX, E2M1_MAX = 448.0, 6.0
E2M1_VALUES = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0)
_FLOATS = (torch.float32, torch.bfloat16, torch.float16, torch.float8_e8m0fnu)
_DATA = {"fp8": (E4M3,), "nvfp4": (torch.uint8, torch.float4_e2m1fn_x2), "mxfp4": (torch.uint8, torch.float4_e2m1fn_x2)}
_SCALES = {"fp8": _FLOATS, "nvfp4": (E4M3,), "mxfp4": (torch.uint8, torch.float8_e8m0fnu)}


@dataclass(frozen=True, eq=False, repr=False)
class QuantizedWeight:
    """A weight ``[..., N, K]`` whose value is ``data * scale * global_scale``.

    - "fp8": e4m3 ``data``. The shape of ``scale`` gives its block: it ends in ``⌈N/128⌉``, ``N`` or 1, and then in
      ``⌈K/128⌉`` or 1.
    - "nvfp4": uint8 ``data [..., N, K/2]`` with the low nibble first, e4m3 ``scale [..., N, K/16]``, and a
      ``global_scale`` that broadcasts to ``[..., N, 1]``.
    - "mxfp4": the same ``data``, and uint8 exponents ``scale [..., N, K/32]``.

    The parts are torch's tensors, or all weights of one graph.
    """

    format: str
    data: Any
    scale: Any
    global_scale: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.format, str) or self.format not in FORMATS:
            raise ArgumentError(f"there is no format {self.format!r}; there are {', '.join(FORMATS)}")
        if isinstance(self.global_scale, int | float) and isinstance(self.data, torch.Tensor):
            number = torch.tensor(self.global_scale, dtype=torch.float32, device=self.data.device)
            object.__setattr__(self, "global_scale", number)
        self._check_part("data", _DATA[self.format])
        self._check_part("scale", _SCALES[self.format])
        if self.data.ndim < 2 or 0 in self.data.shape:
            raise self._wrong_shape("data", "[..., N, K]" if self.format == "fp8" else "[..., N, K/2]")
        self._check_scale()
        if self.global_scale is not None:
            if self.format == "mxfp4":
                raise ArgumentError("an mxfp4 weight has no global_scale")
            if self.format == "fp8":
                raise ArgumentError("an fp8 weight has no global_scale; multiply its scale by it")
            self._check_part("global_scale", _FLOATS)
            if not _broadcasts(self.global_scale.shape, (*self.shape[:-1], 1)):
                raise self._wrong_shape("global_scale", f"one that broadcasts to {format_shape((*self.shape[:-1], 1))}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.data.shape[:-1], self.data.shape[-1] * (1 if self.format == "fp8" else 2))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def device(self) -> torch.device:
        return self.data.device

    def to(self, device: str | torch.device) -> QuantizedWeight:
        parts = (None if part is None else part.to(device) for part in (self.data, self.scale, self.global_scale))
        return QuantizedWeight(self.format, *parts)

    def __getitem__(self, index: int | slice) -> QuantizedWeight:
        """Of a stack of matrices, such as experts."""
        if self.ndim < 3 or not isinstance(index, int | slice):
            raise ArgumentError(f"only a stack of matrices can be indexed, and along its first axis; this is {self}")

        def of(part: Any) -> Any:
            return part if part is None or part.ndim < self.ndim else part.expand(self.shape[0], *part.shape[1:])[index]

        return QuantizedWeight(self.format, *map(of, (self.data, self.scale, self.global_scale)))

    def dequantize(self, dtype: torch.dtype = torch.float32) -> torch.Tensor:
        rows, depth = self.shape[-2:]
        if self.format == "fp8":
            values, scale = self.data.float(), self.scale.float()
            scale = scale.reshape(1, 1) if scale.ndim < 2 else scale
            scale = scale.repeat_interleave(block_height(rows, scale.shape[-2]), -2)[..., :rows, :]
        else:
            codes = self.data.view(torch.uint8)
            table = torch.tensor([*E2M1_VALUES, *(-value for value in E2M1_VALUES)], device=self.device)
            values = table.float()[torch.stack((codes & 15, codes >> 4), -1).flatten(-2).int()]
            scale = (self.scale.view(torch.float8_e8m0fnu) if self.format == "mxfp4" else self.scale).float()
        values *= scale if scale.shape[-1] == 1 else scale.repeat_interleave(BLOCKS[self.format], -1)[..., :depth]
        return (values if self.global_scale is None else values * self.global_scale.float()).to(dtype)

    @staticmethod
    def quantize(format: str, weight: torch.Tensor) -> QuantizedWeight:
        """Rounds to nearest, with no calibration: FP8 in blocks of 128 × 128, NVFP4 with a global scale a matrix."""
        if format not in FORMATS or not isinstance(weight, torch.Tensor) or weight.ndim < 2 or 0 in weight.shape:
            raise ArgumentError(f"quantize takes one of {', '.join(FORMATS)}, and a tensor [..., N, K]")
        if format != "fp8" and weight.shape[-1] % BLOCKS[format]:
            raise ArgumentError(f"{format} needs K to be a multiple of {BLOCKS[format]}, not {weight.shape[-1]}")
        # Matrix by matrix, so that there is never an fp32 copy of it all.
        matrices = [_ROUND[format](matrix.float()) for matrix in weight.detach().reshape(-1, *weight.shape[-2:])]
        parts = (torch.stack(part).view(*weight.shape[:-2], *part[0].shape) for part in zip(*matrices, strict=True))
        return QuantizedWeight(format, *parts)

    def __repr__(self) -> str:
        return f"QuantizedWeight({self.format}{format_shape(self.shape)})"

    def _check_part(self, name: str, dtypes: tuple[torch.dtype, ...]) -> None:
        part, subject = getattr(self, name), f"the {name} of an {self.format} weight"
        if isinstance(self.data, Tensor):
            if not isinstance(part, Tensor) or part.kind is not Kind.WEIGHT:
                raise ArgumentError(f"{subject} in a graph must come from g.weight, got {type(part).__name__} {part}")
        elif not isinstance(part, torch.Tensor):
            raise ArgumentError(f"{subject} must be a torch.Tensor, not {type(part).__name__}")
        elif part.device != self.data.device:
            raise ArgumentError(f"{subject} is on {part.device}, but its data is on {self.data.device}")
        if part.dtype not in dtypes:
            raise ArgumentError(
                f"{subject} has dtype {dtype_name(part.dtype)}, not {' or '.join(map(dtype_name, dtypes))}"
            )

    def _check_scale(self) -> None:
        (*batch, rows, depth), block, shape = self.shape, BLOCKS[self.format], tuple(self.scale.shape)
        if self.format != "fp8":
            if depth % block:
                raise ArgumentError(f"{self.format} needs K to be a multiple of {block}, not {depth}")
            if shape != (wanted := (*batch, rows, depth // block)):
                raise self._wrong_shape("scale", format_shape(wanted))
            return
        heights, widths = {1, rows, -(-rows // block)}, {1, -(-depth // block)}
        is_one_number = all(size == 1 for size in shape) and len(shape) <= self.ndim
        if not is_one_number and not (
            len(shape) == self.ndim and _broadcasts(shape[:-2], batch) and shape[-2] in heights and shape[-1] in widths
        ):
            choices = (" or ".join(map(str, sorted(sizes))) for sizes in (heights, widths))
            raise self._wrong_shape("scale", format_shape((*batch, *choices)))

    def _wrong_shape(self, name: str, wanted: str) -> ArgumentError:
        shape = format_shape(tuple(getattr(self, name).shape))
        return ArgumentError(f"the {name} of an {self.format} weight has shape {shape}, not {wanted}")


def block_height(rows: int, scale_rows: int) -> int:
    """How many of a weight's rows share a row of its floating-point scales."""
    return 1 if scale_rows == rows else rows if scale_rows == 1 else BLOCKS["fp8"]


def round_to_e2m1(values: torch.Tensor) -> torch.Tensor:
    """The four bits of each, in a byte of its own. A tie goes to the even code."""
    size = values.abs()
    code = torch.where(size < 2, (2 * size).round(), torch.where(size < 4, size.round() + 2, (size / 2).round() + 4))
    return code.clamp_max(7).to(torch.uint8) | values.signbit().to(torch.uint8) << 3


def _broadcasts(shape: Any, target: Any) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def _over(values: torch.Tensor, scale: torch.Tensor) -> torch.Tensor:
    return values / scale.where(scale > 0, 1.0)


def _nibbles(blocks: torch.Tensor) -> torch.Tensor:
    codes = round_to_e2m1(blocks).flatten(-2)
    return codes[:, ::2] | codes[:, 1::2] << 4


def _round_to_fp8(matrix: torch.Tensor) -> tuple[torch.Tensor, ...]:
    (rows, depth), size = matrix.shape, BLOCKS["fp8"]
    padded = torch.nn.functional.pad(matrix, (0, -depth % size, 0, -rows % size))
    blocks = padded.view(-1, size, padded.shape[1] // size, size)
    scale = blocks.abs().amax((1, 3), keepdim=True) / E4M3_MAX
    return _over(blocks, scale).view(padded.shape)[:rows, :depth].to(E4M3), scale[:, 0, :, 0]


def _round_to_nvfp4(matrix: torch.Tensor) -> tuple[torch.Tensor, ...]:
    blocks = matrix.unflatten(-1, (-1, BLOCKS["nvfp4"]))
    largest = blocks.abs().amax(-1, keepdim=True) / E2M1_MAX
    global_scale = largest.amax() / E4M3_MAX
    scale = _over(largest, global_scale).to(E4M3)
    return _nibbles(_over(blocks, scale.float() * global_scale)), scale[..., 0], global_scale.view(1, 1)


def _round_to_mxfp4(matrix: torch.Tensor) -> tuple[torch.Tensor, ...]:
    blocks = matrix.unflatten(-1, (-1, BLOCKS["mxfp4"]))
    exponent = (blocks.abs().amax(-1, keepdim=True) / E2M1_MAX).log2().ceil().clamp(-127, 127)
    return _nibbles(blocks / exponent.exp2()), (exponent[..., 0] + 127).to(torch.uint8)


_ROUND = {"fp8": _round_to_fp8, "nvfp4": _round_to_nvfp4, "mxfp4": _round_to_mxfp4}
