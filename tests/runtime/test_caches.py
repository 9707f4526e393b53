"""`g.cache`: a tensor that is bound once and keeps what launches write."""

import pytest
import torch
from cutlass import cute

import etc_cute as etc


class Count(etc.Tile):
    @cute.jit
    def compute(self, task, totals, out):
        totals[task.coord[0], task.thread] += 1
        if task.thread == 0:
            out[task.coord[0]] = totals.shape[0]


@pytest.fixture(scope="module")
def kernel(device, tmp_path_factory):
    g = etc.Graph()
    rows = g.dim("rows", min=1, max=8)
    g.call_device(
        Count(), (rows,), (g.cache("totals", (rows, 128), torch.int32), g.output("out", (rows,), torch.int32))
    )
    device.compile(g).save(path := tmp_path_factory.mktemp("saved") / "kernel")
    return etc.load(path)


@pytest.mark.parametrize("rows", [1, 5])
def test_a_cache_has_the_size_that_it_is_bound_with_and_keeps_its_values(kernel, device, rows):
    totals = torch.zeros(rows, 128, dtype=torch.int32, device=device.memory)
    run = device.bind(kernel, {"totals": totals})
    assert [run().tolist(), run().tolist()] == [[rows] * rows] * 2
    assert (totals == 2).all()
    with pytest.raises(etc.ArgumentError, match="no argument 'rows'"):
        run(rows=8)


@pytest.mark.parametrize(("shape", "message"), [((9, 128), "rows=9"), ((2, 64), "has shape"), ((128,), "has shape")])
def test_a_cache_of_the_wrong_shape_is_refused(kernel, device, shape, message):
    with pytest.raises(etc.ArgumentError, match=message):
        device.bind(kernel, {"totals": torch.zeros(shape, dtype=torch.int32, device=device.memory)})


def test_only_the_first_size_of_a_cache_may_vary():
    g = etc.Graph()
    with pytest.raises(etc.GraphError, match="its others fixed"):
        g.cache("totals", (4, g.dim("n", max=8)), torch.int32)
