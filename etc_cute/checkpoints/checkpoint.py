"""Reads safetensors files straight into the kernel's weights."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import torch

from etc_cute.checkpoints.config import CONFIG, Architecture, absent_sizes
from etc_cute.checkpoints.layouts import FLOATS, UNUSED_SCALES, StoredWeight, check_floats, find_quantized
from etc_cute.checkpoints.schemes import read_quantization
from etc_cute.checkpoints.settings import read_settings
from etc_cute.checkpoints.sharding import Shard, shard_architecture
from etc_cute.checkpoints.shards import fetch_weights, has_weights, list_tensors, reading
from etc_cute.checkpoints.stacking import check_alike, read_stacked, stacked_packing
from etc_cute.checkpoints.weights import EMBEDDING, HEAD, Shape, Weight, list_weights
from etc_cute.errors import ModelError
from etc_cute.graph.packed import Packing, pack
from etc_cute.graph.tensors import format_shape

_log = logging.getLogger(__name__)


class Checkpoint:
    """Making one allocates no weights, and refuses files that do not fit the model."""

    def __init__(self, folder: Path, model: Architecture, rank: int = 0, ranks: int = 1) -> None:
        self._folder, self._dtype, self._stored = folder, model.dtype, list_tensors(folder)
        self._quantization = read_quantization(folder, read_settings(folder / CONFIG))
        self._weights = _own_weights(model, self._stored, rank, ranks)
        shapes = _stored_shapes(model, self._stored)
        self._quantized = {name: found for name, shape in shapes.items() if (found := self._find(name, shape))}
        for weight in self._weights:
            if not weight.may_be_quantized and (name := weight.parts[0].name) in self._quantized:
                raise ModelError(f"{folder}: {name} is quantised, but etc-cute needs it in 16 bits or more")
        self._check_unused({*shapes, *(name for each in self._quantized.values() for name in each.names)})
        packings = dict.fromkeys(shapes) | {name: each.packing for name, each in self._quantized.items()}
        # The model, with the packings of its quantised weights.
        self.architecture = _with_packings(model, self._weights, packings, shapes)
        self._packings = dict(self.architecture.packings)

    @property
    def bytes(self) -> int:
        """Once loaded."""
        tensors: list[tuple[Shape, torch.dtype]] = []
        for weight in self._weights:
            packing = self._packings.get(weight.name)
            tensors += packing.part_shapes(weight.shape).values() if packing else [(weight.shape, self._dtype)]
        return sum(math.prod(shape) * dtype.itemsize for shape, dtype in tensors)

    def _find(self, name: str, shape: Shape) -> StoredWeight | None:
        """Checks a stored weight, and gives its tensors if it is quantised."""
        quantized = find_quantized(self._stored, name, self._quantization)
        if (stored := quantized.data if quantized else self._stored.get(name)) is None:
            raise ModelError(f"{self._folder} lacks the tensor {name}{self._hint()}")
        if not quantized:
            check_floats(stored)
        if (found := (quantized or stored).shape) != shape:
            raise ModelError(
                f"{stored.file}: {name} has shape {format_shape(found)}, "
                f"but config.json calls for {format_shape(shape)}{self._hint()}"
            )
        return quantized

    def _hint(self) -> str:
        absent = ", ".join(absent_sizes(read_settings(self._folder / CONFIG)))
        return f"; config.json lacks {absent}, so Transformers' default was taken" if absent else ""

    def _check_unused(self, used: set[str]) -> None:
        if HEAD in self._stored and HEAD not in used:
            head, embedding = self._stored[HEAD], self._stored[EMBEDDING]
            if head.dtype not in FLOATS or not torch.equal(head.read(), embedding.read()):
                raise ModelError(f"{self._folder}: {HEAD} differs from the embedding; set tie_word_embeddings to false")
            used = used | {HEAD}
        unused = [name for name in self._stored if name not in used and "rotary_emb." not in name]
        if self._quantization:
            unused = [name for name in unused if not name.endswith(UNUSED_SCALES)]
        # A bias, a scale or an adapter beside a weight means that the weight alone is not the layer.
        modules = tuple({name.rpartition(".")[0] + "." for name in used})
        for name in unused:
            if name.startswith(modules) or ".self_attn.q_norm." in name:
                raise ModelError(f"{self._folder} has the tensor {name}, which its config.json gives no use for")
        if unused:
            _log.warning("%s: skipped %d tensor(s) of no use here, such as %s", self._folder, len(unused), unused[0])

    def load(self, device: torch.device) -> dict[str, torch.Tensor]:
        """Files are mapped afresh for each weight, so at most one weight is ever held twice."""
        loaded: dict[str, torch.Tensor] = {}
        for weight in self._weights:
            if packing := self._packings.get(weight.name):
                loaded |= pack(read_stacked(weight, packing, self._quantized, device), weight.halves).named(weight.name)
                continue
            loaded[weight.name] = target = torch.empty(weight.shape, dtype=self._dtype, device=device)
            with reading() as read:
                for name, index, source in weight.parts:
                    target[index].copy_(read(self._stored[name])[source])
        return loaded


def fetch_checkpoint(
    name: str | os.PathLike[str], folder: Path, model: Architecture, rank: int = 0, ranks: int = 1
) -> Checkpoint:
    """``folder`` has the config of the model ``name``. What that alone rules out is refused before any download."""
    if not has_weights(folder):
        expected_architecture(folder, model, ranks)
    return Checkpoint(fetch_weights(name, folder), model, rank, ranks)


def expected_architecture(folder: Path, model: Architecture, ranks: int = 1) -> Architecture:
    """With its packings: those of the tensors if the folder has them, and else those that its settings imply."""
    if (quantization := read_quantization(folder, read_settings(folder / CONFIG))) is None:
        return model
    if has_weights(folder):
        return Checkpoint(folder, model, ranks=ranks).architecture
    weights, shapes = _own_weights(model, (), 0, ranks), _stored_shapes(model, ())
    packings: dict[str, Packing | None] = dict.fromkeys(shapes)
    for name in (part.name for weight in weights if weight.may_be_quantized for part in weight.parts):
        if scheme := quantization.expected(name.removesuffix(".weight")):
            packings[name] = scheme.packing(*shapes[name])
    return _with_packings(model, weights, packings, shapes)


def _own_weights(model: Architecture, stored: Container[str], rank: int, ranks: int) -> list[Weight]:
    shard = Shard(rank, ranks, max(ranks // model.kv_heads, 1))
    return list(list_weights(shard_architecture(model, ranks), stored, shard))


def _stored_shapes(model: Architecture, stored: Container[str]) -> dict[str, Shape]:
    shapes: dict[str, Shape] = {}
    for weight in list_weights(model, stored):
        whole = torch.empty(weight.shape, device="meta")
        shapes |= {part.name: tuple(whole[part.index].shape) for part in weight.parts}
    return shapes


def _with_packings(
    model: Architecture, weights: Sequence[Weight], stored: Mapping[str, Packing | None], shapes: Mapping[str, Shape]
) -> Architecture:
    by_name = {weight.name: weight for weight in weights}
    packings = {name: stacked_packing(weight, stored, shapes) for name, weight in by_name.items()}
    for layer in model.expert_layers:
        first, last = (by_name[f"{layer}.{name}"].parts[0].name for name in ("gate_up", "down"))
        check_alike(first, stored[first], last, stored[last])
    return replace(model, packings=tuple((name, packing) for name, packing in packings.items() if packing))
