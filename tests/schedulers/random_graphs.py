"""Random graphs over int32 vectors of length n, each with the PyTorch program that it must equal."""

import random
from dataclasses import dataclass
from typing import Any

import cutlass
import torch
from cutlass import Int32, cute

import etc_cute as etc
from tests.tiles import Copy

MAX_LENGTH, MAX_COUNT, MODULUS = 24, 3, 997


class Window(etc.Tile):
    """out[r] = a[r - reach : r + 1].sum() + b[r], in blocks."""

    def __init__(self, block, reach):
        self.block, self.reach = block, reach

    def rows(self, coord, reach=0):
        return slice(coord[0] * self.block - reach, (coord[0] + 1) * self.block)

    def reads(self, coord, a, b, out):
        return [a[self.rows(coord, self.reach)], b[self.rows(coord)]]

    def writes(self, coord, a, b, out):
        return [out[self.rows(coord)]]

    @cute.jit
    def compute(self, task, a, b, out):
        row = task.coord[0] * self.block + task.thread
        if (task.thread < self.block) & (row < out.shape[0]):
            total = b[row]
            for other in cutlass.range(cutlass.max(row - self.reach, 0), row + 1):
                total += a[other]
            out[row] = total % MODULUS


class Gather(etc.Tile):
    def reads(self, coord, a, ids, out):
        return [a[ids[coord[0]]], ids[coord[0]]]

    def writes(self, coord, a, ids, out):
        return [out[coord[0]]]

    @cute.jit
    def compute(self, task, a, ids, out):
        if task.thread == 0:
            out[task.coord[0]] = a[ids[task.coord[0]]]


class Collect(etc.Tile):
    """Declares no regions: which elements it reads follows from all of `ids`."""

    @cute.jit
    def compute(self, task, a, ids, out):
        if task.thread == 0:
            total = Int32(0)
            for row in range(a.shape[0]):
                if ids[row] == task.coord[0]:
                    total += a[row]
            out[task.coord[0]] = total % MODULUS


class Spread(etc.Tile):
    """parts[row, copy] = a[row] + copy, where `row_axis` of the grid is the row and the other the copy."""

    def __init__(self, row_axis):
        self.row_axis = row_axis

    def reads(self, coord, a, parts):
        return [a[coord[self.row_axis]]]

    def writes(self, coord, a, parts):
        return [parts[coord[self.row_axis], coord[1 - self.row_axis]]]

    @cute.jit
    def compute(self, task, a, parts):
        row, copy = task.coord[self.row_axis], task.coord[1 - self.row_axis]
        if task.thread == 0:
            parts[row, copy] = a[row] + copy


class Fold(etc.Tile):
    def reads(self, coord, parts, counts, out):
        return [parts[coord[0]], counts[coord[0]]]

    def writes(self, coord, parts, counts, out):
        return [out[coord[0]]]

    @cute.jit
    def compute(self, task, parts, counts, out):
        if task.thread == 0:
            total = Int32(0)
            for copy in range(counts[task.coord[0]]):
                total += parts[task.coord[0], copy]
            out[task.coord[0]] = total % MODULUS


@dataclass(frozen=True)
class Value:
    tensor: Any
    reference: Any
    # Element i of `event` says that block i is written.
    event: Any = None
    block: int = 1


class RandomGraph:
    def __init__(self, seed, steps=5):
        self.rng, self.graph = random.Random(seed), etc.Graph()
        g = self.graph
        self.n = g.dim("n", max=MAX_LENGTH)
        x, self.given_ids, self.given_counts = (
            g.input(name, (self.n,), torch.int32) for name in ("x", "ids", "counts")
        )
        self.copies = {}
        self.values = [Value(x, lambda inputs: inputs["x"])]
        self.window()
        for _ in range(steps):
            self.rng.choice([self.window, self.overwrite, self.gather, self.scatter, self.ragged, self.dense])()
        self.window(g.output("y", (self.n,), torch.int32), self.values[-1])
        self.reference = self.values[-1].reference

    def inputs(self, length, where):
        def draw(high):
            return torch.randint(max(high, 1), (length,), dtype=torch.int32).to(where)

        return {"x": draw(MODULUS), "ids": draw(length), "counts": draw(MAX_COUNT + 1)}

    def pick(self):
        return self.rng.choice(self.values[-3:])

    def buffer(self, *shape):
        return self.graph.buffer(self.graph.unused_name("t"), (self.n, *shape), torch.int32)

    def event(self, size):
        return self.graph.event(self.graph.unused_name("e"), (size,))

    def computed(self, given):
        """An index tensor that the kernel itself writes."""
        if given not in self.copies:
            self.copies[given] = self.buffer()
            self.graph.call_device(Copy(), (), (given, self.copies[given]))
        return self.copies[given]

    def waits(self, *needs):
        """Hand-written edges for (value, rows of a task), or None to have them derived."""
        edges = {}
        for value, rows in needs:
            if value.event is not None:
                edges.setdefault(value.event, []).append(lambda *coord, v=value, r=rows: self.blocks(v, r(coord)))
        return edges if self.rng.random() < 0.5 else None

    def blocks(self, value, rows):
        if not isinstance(rows, slice):
            return rows // value.block
        stop = etc.ceil_div(etc.minimum(rows.stop, self.n), value.block)
        return etc.span(etc.maximum(rows.start, 0) // value.block, stop)

    def add(self, tile, block, args, waits, reference, also_notify=None):
        size = etc.ceil_div(self.n, block)
        event = self.event(size)
        self.graph.call_device(tile, (size,), args, in_edges=waits, out_edges={event: "i->i", **(also_notify or {})})
        self.values.append(Value(args[-1], reference, event, block))

    def window(self, out=None, a=None, overwrites=False):
        a, b = a or self.pick(), self.pick()
        tile = Window(self.rng.choice([1, 2, 3, 4, 8]), self.rng.choice([0, 0, 2, MAX_LENGTH]))

        def reference(inputs):
            sums = torch.nn.functional.pad(a.reference(inputs).cumsum(0), (tile.reach + 1, 0))
            return (sums[tile.reach + 1 :] - sums[: len(inputs["x"])] + b.reference(inputs)) % MODULUS

        waits = self.waits((a, lambda coord: tile.rows(coord, tile.reach)), (b, tile.rows))
        self.add(tile, tile.block, (a.tensor, b.tensor, out or self.buffer()), None if overwrites else waits, reference)

    def overwrite(self):
        """Writes over an older buffer, which derived edges must order behind its readers."""
        if len(self.values) < 3:
            return self.window()
        return self.window(self.values.pop(1).tensor, overwrites=True)

    def gather(self):
        a, ids = self.pick(), self.computed(self.given_ids)
        waits = self.waits((a, lambda coord: ids[coord[0]])) if a.event is not None else None
        self.add(Gather(), 1, (a.tensor, ids, self.buffer()), waits, lambda v: a.reference(v)[v["ids"].long()])

    def scatter(self):
        a, ids, filled, doubled = self.pick(), self.computed(self.given_ids), self.event(self.n), self.buffer()

        def twice(inputs):
            return 2 * a.reference(inputs) % MODULUS

        def reference(inputs):
            values = twice(inputs)
            return torch.zeros_like(values).index_add(0, inputs["ids"], values) % MODULUS

        self.add(Window(1, 0), 1, (a.tensor, a.tensor, doubled), None, twice, {filled: lambda i: ids[i]})
        self.add(Collect(), 1, (doubled, self.given_ids, self.buffer()), {filled: "i->i"}, reference)

    def ragged(self):
        self.spread((etc.ragged(counts=self.computed(self.given_counts), max=MAX_COUNT * self.n),), 0)

    def dense(self):
        self.spread((MAX_COUNT, self.n), 1)

    def spread(self, grid, row_axis):
        a, parts = self.pick(), self.buffer(MAX_COUNT)
        waits = self.waits((a, lambda coord: coord[row_axis]))
        self.graph.call_device(Spread(row_axis), grid, (a.tensor, parts), in_edges=waits)

        def reference(inputs):
            counts = inputs["counts"]
            return (counts * a.reference(inputs) + counts * (counts - 1) // 2) % MODULUS

        self.add(Fold(), 1, (parts, self.given_counts, self.buffer()), None, reference)
