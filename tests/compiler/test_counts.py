"""Derived wait counts against counting by hand."""

import itertools
from collections import Counter

import pytest

import etc_cute as etc
from etc_cute.compiler.counts import notify_count
from etc_cute.graph.expr import Element, evaluate
from tests.tiles import Nothing

# (grid, event shape, the elements of one task given a `span`, whether a closed form is expected)
CASES = {
    "reduce": (lambda n: (n, 4), lambda n: (n,), lambda n, s, i, j: (i,), True),
    "transpose": (lambda n: (n, 3), lambda n: (3, n), lambda n, s, i, j: (j, i), True),
    "all": (lambda n: (n, 3), lambda n: (), lambda n, s, i, j: (), True),
    "blocks": (lambda n: (n,), lambda n: ((n + 3) // 4,), lambda n, s, i: (i // 4,), True),
    "shift": (lambda n: (n,), lambda n: (n + 2,), lambda n, s, i: (i + 2,), True),
    "stride": (lambda n: (n,), lambda n: (3 * n + 1,), lambda n, s, i: (3 * i + 1,), True),
    "flatten": (lambda n: (n, 3), lambda n: (2 * n,), lambda n, s, i, j: ((3 * i + j) // 2,), True),
    "constant": (lambda n: (n,), lambda n: (3,), lambda n, s, i: (1,), True),
    "broadcast": (lambda n: (n,), lambda n: (n, 3), lambda n, s, i: (i, s(0, 3)), True),
    "cover": (lambda n: (n,), lambda n: (4 * n,), lambda n, s, i: (s(4 * i, 4 * i + 4),), True),
    "stencil": (lambda n: (n,), lambda n: (n + 2,), lambda n, s, i: (s(i, i + 3),), False),
    "triangle": (lambda n: (n,), lambda n: (n,), lambda n, s, i: (s(0, i + 1),), False),
    "diagonal": (lambda n: (n,), lambda n: (n, n), lambda n, s, i: (i, i), False),
    "remainder": (lambda n: (n,), lambda n: (3,), lambda n, s, i: (i % 3,), False),
    "reverse": (lambda n: (n,), lambda n: (n,), lambda n, s, i: (n - 1 - i,), False),
}


@pytest.mark.parametrize("case", CASES)
def test_a_closed_form_is_right_at_every_shape(case):
    grid, shape, elements, expects_closed_form = CASES[case]
    g = etc.Graph()
    n = g.dim("n", max=11)
    event = g.event("e", shape(n))
    call = g.call_device(Nothing(), grid(n), out_edges={event: lambda *coord: elements(n, etc.span, *coord)})
    count = notify_count(call.grid, call.out_edges[0])
    assert (count is not None) == expects_closed_form
    for size in range(12 if expects_closed_form else 0):
        expected = Counter()
        for coord in itertools.product(*map(range, grid(size))):
            parts = [part if isinstance(part, range) else [part] for part in elements(size, range, *coord)]
            expected.update(itertools.product(*parts))
        for element in itertools.product(*map(range, shape(size))):
            values = {n: size} | {Element(axis): position for axis, position in enumerate(element)}
            assert evaluate(count, values) == expected[element], (size, element)
