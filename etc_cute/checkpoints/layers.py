"""One weight, or one layer's experts, from a checkpoint of any architecture."""

from __future__ import annotations

import bisect
import os
from pathlib import Path
from typing import NamedTuple

import torch

from etc_cute.checkpoints.config import CONFIG
from etc_cute.checkpoints.layouts import UNUSED_SCALES, StoredWeight, check_floats, find_quantized
from etc_cute.checkpoints.schemes import read_quantization
from etc_cute.checkpoints.settings import read_settings
from etc_cute.checkpoints.shards import list_tensors, plain_torch, reading
from etc_cute.checkpoints.stacking import read_stacked, stacked_packing
from etc_cute.checkpoints.weights import ALL, Shape, Weight, matrix_part
from etc_cute.errors import ArgumentError, ModelError
from etc_cute.graph.quantized import QuantizedWeight
from etc_cute.graph.tensors import format_shape

# What an expert's first projections, and then its last, may be called.
_PROJECTIONS = ((("gate_proj", "up_proj"), "down_proj"), (("w1", "w3"), "w2"), (("up_proj",), "down_proj"))


class ExpertWeights(NamedTuple):
    """``gate_up [E, 2I, H]``, with the gate's rows first, and ``down [E, H, I]``. Experts with no gate have I rows."""

    gate_up: QuantizedWeight
    down: QuantizedWeight
    gate_up_bias: torch.Tensor | None = None
    down_bias: torch.Tensor | None = None


@plain_torch()
def read_weight(
    folder: str | os.PathLike[str], name: str, device: str | torch.device = "cpu"
) -> QuantizedWeight | torch.Tensor:
    """The weight that the unquantised model calls ``name``. It is a plain tensor if it is stored as one."""
    files = _Files(folder, name, device)
    if (source := files.find(name)) is not None:
        files.check_unused(name + "_", f"{name.rpartition('.')[0]}.pre_quant_scale")
        return files.stack(Weight(name, source.shape, (matrix_part(name),)))
    if name not in files.stored:
        raise files.lacks(name)
    check_floats(files.stored[name])
    files.check_unused(name + "_scale")
    return files.stored[name].read().to(files.device, copy=True)


@plain_torch()
def read_experts(folder: str | os.PathLike[str], module: str, device: str | torch.device = "cpu") -> ExpertWeights:
    """The quantised experts of a ``module`` such as "model.layers.0.mlp.experts", stored one by one or fused."""
    files = _Files(folder, module, device)
    experts = (_read_fused if files.has(f"{module}.gate_up_proj") else _read_separate)(files, module)
    files.check_unused(f"{module}.")
    return experts


class _Files:
    def __init__(self, folder: str | os.PathLike[str], name: str, device: str | torch.device) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.path.isdir(path := os.path.expanduser(folder)):
            raise ModelError(
                f"{folder!r:.200} is not a folder; huggingface_hub.snapshot_download gives one for a hub name"
            )
        if not isinstance(name, str):
            raise ArgumentError(f"a name in a checkpoint is a string, not {type(name).__name__}")
        try:
            self.device = torch.empty(0, device="cpu" if device == "sim" else device).device
        except (AssertionError, RuntimeError, TypeError) as error:
            raise ArgumentError(f"cannot put weights on the device {device!r}: {error}") from error
        self.folder = Path(path)
        self._quantization = read_quantization(self.folder, read_settings(self.folder / CONFIG))
        self.stored, self._sources, self._used = list_tensors(self.folder), dict[str, StoredWeight](), set[str]()

    def find(self, name: str) -> StoredWeight | None:
        if (source := find_quantized(self.stored, name, self._quantization)) is not None:
            self._sources[name] = source
            self._used.update(source.names)
        return source

    def has(self, name: str) -> bool:
        return name in self.stored or self.find(name) is not None

    def quantized(self, name: str, shape: Shape | None = None) -> StoredWeight:
        if (source := self.find(name)) is None:
            if name not in self.stored:
                raise self.lacks(name)
            check_floats(self.stored[name])
            raise ModelError(f"{self.folder}: {name} is not quantised; read_weight gives it as it is stored")
        if shape not in (None, source.shape):
            raise self.wrong_shape(name, source.shape, format_shape(shape))
        return source

    def stack(self, weight: Weight) -> QuantizedWeight:
        packings = {part.name: self._sources[part.name].packing for part in weight.parts}
        packing = stacked_packing(weight, packings, {name: self._sources[name].shape for name in packings})
        assert packing
        return read_stacked(weight, packing, self._sources, self.device)

    def biases(self, names: list[str], shape: Shape) -> torch.Tensor | None:
        """One after the other, as a copy."""
        if not any(name in self.stored for name in names):
            return None
        for name in names:
            if name not in self.stored:
                raise self.lacks(name)
            check_floats(self.stored[name])
            if self.stored[name].shape != shape:
                raise self.wrong_shape(name, self.stored[name].shape, format_shape(shape))
        self._used.update(names)
        with reading() as read:
            return torch.cat([read(self.stored[name]) for name in names]).to(self.device)

    def check_unused(self, *beginnings: str) -> None:
        for name in self.stored:
            if name.startswith(beginnings) and name not in self._used and not name.endswith(("_bias", *UNUSED_SCALES)):
                raise ModelError(f"{self.folder} has the tensor {name}, which etc-cute has no use for")

    def lacks(self, name: str) -> ModelError:
        names = sorted(self.stored)
        place = bisect.bisect(names, name)
        return ModelError(
            f"{self.folder} lacks the tensor {name}; it has {', '.join(names[max(place - 1, 0) : place + 1])}"
        )

    def wrong_shape(self, name: str, shape: Shape, wanted: str) -> ModelError:
        return ModelError(f"{self.folder}: {name} stands for a tensor {format_shape(shape)}, not {wanted}")


def _read_fused(files: _Files, module: str) -> ExpertWeights:
    first = files.quantized(f"{module}.gate_up_proj")
    if len(first.shape) != 3 or first.shape[1] % 2:
        raise files.wrong_shape(first.name, first.shape, "[E, 2I, H]")
    count, rows, hidden = first.shape
    last = files.quantized(f"{module}.down_proj", (count, hidden, rows // 2))
    biases = [files.biases([f"{each.name}_bias"], each.shape[:2]) for each in (first, last)]
    if biases[0] is not None:
        if not first.is_interleaved:
            raise ModelError(
                f"{files.folder}: {first.name} has a bias, as gpt-oss has, but not in gpt-oss's own layout"
            )
        biases[0] = torch.cat((biases[0][:, ::2], biases[0][:, 1::2]), 1)
    gate_up, down = (files.stack(Weight(module, each.shape, (matrix_part(each.name),))) for each in (first, last))
    return ExpertWeights(gate_up, down, *biases)


def _read_separate(files: _Files, module: str) -> ExpertWeights:
    firsts, last = next(
        (each for each in _PROJECTIONS if files.has(f"{module}.0.{each[0][0]}.weight")), _PROJECTIONS[0]
    )
    sample = files.quantized(f"{module}.0.{firsts[0]}.weight")
    numbers = (
        name.removeprefix(f"{module}.").partition(".")[0] for name in files.stored if name.startswith(f"{module}.")
    )
    count, (width, hidden) = len(set(filter(str.isdecimal, numbers))), sample.shape[-2:]
    weights, biases = [], []
    for projections, (rows, depth) in ((firsts, (width, hidden)), ((last,), (hidden, width))):
        parts = []
        for expert in range(count):
            for number, projection in enumerate(projections):
                source = files.quantized(f"{module}.{expert}.{projection}.weight", (rows, depth))
                place = slice(number * rows, (number + 1) * rows) if len(projections) > 1 else ALL
                parts.append(matrix_part(source.name, expert, place))
        weights.append(files.stack(Weight(module, (count, len(projections) * rows, depth), tuple(parts))))
        bias = files.biases([part.name.removesuffix("weight") + "bias" for part in parts], (rows,))
        biases.append(None if bias is None else bias.view(count, -1))
    return ExpertWeights(weights[0], weights[1], *biases)
