import cutlass
import pytest
import torch
from cutlass import Float32, cute

import etc_cute as etc
from etc_cute.device import Box, Stages


def compile_alone(tile, shape=(128, 64)):
    g = etc.Graph()
    g.call_device(tile, (1,), (g.input("x", shape, torch.float16), g.output("y", (2**16,), torch.float32)))
    return etc.compile(g)


class Scratch(etc.Tile):
    def __init__(self, declared, floats):
        self.shared_bytes, self.floats = declared, floats

    @cute.jit
    def compute(self, task, x, y):
        y[0] = task.shared(Float32, self.floats)[0]


class Product(etc.Tile):
    def __init__(self, stage_bytes=16384, columns=128, shared_bytes=0):
        self.stage_bytes, self.columns, self.shared_bytes = stage_bytes, columns, shared_bytes

    def boxes(self, x, y):
        return {"x": Box(x, (128, 64))}

    def stages(self, task, x, y):
        return Stages(1, self.stage_bytes)

    def load(self, task, stage, prepared, x, y):
        stage.load(task.maps["x"], (0, 0))

    def mma(self, task, stage, accumulator, x, y):
        accumulator.mma(stage.address, stage.address, self.columns, cutlass.Float16, False)

    @cute.jit
    def compute(self, task, x, y):
        y[task.thread] = task.accumulator().load(0, 1)[0]


class Hoarder(etc.Tile):
    def compute(self, task, x, y):
        held = [y[task.thread + 128 * number] for number in range(400)]
        task.sync()
        for number in range(400):
            y[task.thread + 128 * number] = held[399 - number]


@pytest.mark.parametrize(
    ("tile", "arithmetic"),
    [
        (Scratch(232_000, 1), r"232000 bytes for the tile \+ 1024 for barriers = 233024, but a CTA has 232448"),
        (Scratch(64, 100), r"Scratch.compute: shared memory: 0 \+ 400 = 400 bytes, but the tile's shared_bytes is 64"),
        (Product(65536, shared_bytes=102_400), r"2 stages × 65536 = 131072 bytes, but only 129024 are left"),
        (Product(columns=320), r"Product.mma: TMEM: an mma of 320 columns.* 512 columns ÷ 2 accumulators = 256"),
        (Hoarder(), r"registers: a thread has 255 × 4 = 1020 bytes, and ptxas had to spill \d+ more.*Hoarder"),
    ],
    ids=["smem", "scratch", "stages", "tmem", "registers"],
)
def test_a_tile_over_budget_fails_with_the_arithmetic(tile, arithmetic):
    with pytest.raises(etc.CompileError, match=arithmetic):
        compile_alone(tile)


def test_a_box_that_tma_cannot_load_is_refused():
    with pytest.raises(etc.GraphError, match="multiple of 8 elements"):
        compile_alone(Product(), shape=(128, 60))


def test_a_tile_within_budget_runs_all_its_roles(device):
    x = device.randn(128, 64, dtype=torch.float16)
    y = device.bind(compile_alone(Product()))(x=x)
    torch.testing.assert_close(y[:128], x.float() @ x[0].float(), rtol=1e-4, atol=1e-4)
