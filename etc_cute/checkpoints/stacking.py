"""Stacks stored quantised weights, or slices of them, into one. Every element keeps the scale that it had."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import torch

from etc_cute.checkpoints.layouts import StoredWeight
from etc_cute.checkpoints.shards import reading
from etc_cute.checkpoints.weights import ALL, Part, Shape, Weight
from etc_cute.errors import ArgumentError, ModelError
from etc_cute.graph.packed import Packing
from etc_cute.graph.quantized import BLOCKS, E4M3, QuantizedWeight, block_height

_BLOCK = BLOCKS["fp8"]


def stacked_packing(
    weight: Weight, packings: Mapping[str, Packing | None], shapes: Mapping[str, Shape]
) -> Packing | None:
    """Of the stored weights with these ``packings`` and ``shapes``. It is the same for every rank's slice."""
    first = weight.parts[0].name
    for part in weight.parts:
        check_alike(first, packings[first], part.name, packings[part.name])
    if (packing := packings[first]) is None:
        return None
    format, (rows, depth) = packing.format, weight.shape[-2:]
    factors = [(part, each.factors) for part in weight.parts if (each := packings[part.name]) and each.factors]
    has_columns, block = any(columns > 1 for _, (_, columns) in factors), BLOCKS[format]
    if depth < (whole := shapes[first][-1]) and depth % block and (format != "fp8" or (has_columns and block % depth)):
        raise ArgumentError(
            f"{first} has a scale for each {block} of its {whole} columns, which do not divide among "
            f"{whole // depth} ranks in whole blocks"
        )
    if format != "fp8" and depth % block:
        raise ModelError(f"{first} has {depth} columns, but {format} needs a multiple of {block}")
    if not factors:
        return packing

    def keeps_blocks(part: Part, scale_rows: int) -> bool:
        place, stored_rows = range(rows)[part.index[1]], shapes[part.name][-2]
        is_cut_evenly = len(place) == stored_rows or len(place) % _BLOCK == 0
        return scale_rows == -(-stored_rows // _BLOCK) and place.start % _BLOCK == 0 and is_cut_evenly

    if all(scale_rows == 1 and part.index[1] == ALL for part, (scale_rows, _) in factors):
        rows = 1
    elif format == "fp8" and all(keeps_blocks(part, scale_rows) for part, (scale_rows, _) in factors):
        rows = -(-rows // _BLOCK)
    return Packing(format, (rows, -(-depth // _BLOCK) if has_columns else 1))


def check_alike(name: str, packing: Packing | None, other_name: str, other: Packing | None) -> None:
    formats = [each.format if each else "not quantised" for each in (packing, other)]
    if formats[0] != formats[1]:
        raise ModelError(
            f"{name} is {formats[0]} and {other_name} is {formats[1]}, but etc-cute runs them in one format"
        )


def read_stacked(
    weight: Weight, packing: Packing, sources: Mapping[str, StoredWeight], device: torch.device
) -> QuantizedWeight:
    format, (*batch, rows, depth) = packing.format, weight.shape
    per_byte = 1 if format == "fp8" else 2

    def empty(*shape: int, dtype: torch.dtype = torch.uint8) -> torch.Tensor:
        return torch.empty((*batch, *shape), dtype=dtype, device=device)

    data = empty(rows, depth // per_byte)
    scale = None if format == "fp8" else empty(rows, depth // BLOCKS[format])
    factors = None if packing.factors is None else empty(*packing.factors, dtype=torch.float32)
    with reading() as read:
        for part in weight.parts:
            source = sources[part.name]
            for matrix, place, taken, columns in _pieces(part, rows, source):
                for target, stored, width in ((data, source.data, per_byte), (scale, source.scale, BLOCKS[format])):
                    if target is not None:
                        values = read(stored).view(torch.uint8).view(*source.shape[:-1], -1)
                        target[matrix, _slice(place), :].copy_(values[..., _slice(taken), _slice(columns, width)])
                if factors is not None:
                    own, height = source.read_factors(read), block_height(rows, factors.shape[-2])
                    own_rows = torch.arange(taken.start, taken.stop, taken.step * height, device=own.device)
                    own = own[..., own_rows // block_height(source.shape[-2], own.shape[-2]), :]
                    factors[matrix, _slice(place, height), :].copy_(
                        own if own.shape[-1] == 1 else own[..., _slice(columns, _BLOCK)]
                    )
    if scale is None:
        return QuantizedWeight(format, data.view(E4M3), factors)
    return QuantizedWeight(format, data, scale.view(E4M3) if format == "nvfp4" else scale, factors)


def _pieces(part: Part, rows: int, source: StoredWeight) -> Iterator[tuple[int, range, range, range]]:
    """The matrix and the rows that a part fills, and the stored rows and columns that it takes."""
    (matrix, place, _), (_, taken, columns), (stored_rows, depth) = part.index, part.source, source.shape[-2:]
    place, taken, columns = range(rows)[place], range(stored_rows)[taken], range(depth)[columns]
    if not source.is_interleaved:
        yield matrix, place, taken, columns
        return
    width = stored_rows // 2
    for half in range(2):
        first, last = max(taken.start, half * width), min(taken.stop, (half + 1) * width)
        if first < last:
            stored = range(half, stored_rows, 2)[first - half * width : last - half * width]
            yield matrix, place[first - taken.start : last - taken.start], stored, columns


def _slice(elements: range, block: int = 1) -> slice:
    """The blocks that hold these."""
    return slice(elements.start // block, -(-elements.stop // block), elements.step)
