import random

import pytest

from etc_cute.schedulers import Hybrid
from tests.schedulers.cases import SCHEDULERS
from tests.schedulers.random_graphs import MAX_LENGTH, RandomGraph


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))])
def test_a_random_graph_gives_the_reference_answer(device, seed, name):
    case, rng, scheduler = RandomGraph(seed), random.Random(seed), SCHEDULERS[name]
    if name == "hybrid":
        scheduler = Hybrid([call.name for call in case.graph.calls if rng.random() < 0.6], early_push=seed % 2 == 0)
    kernel = device.compile(case.graph, scheduler)
    for sms in range(1, 9):
        inputs = case.inputs({3: 0, 6: MAX_LENGTH}.get(sms, rng.randint(1, 12)), device.memory)
        y = device.bind(kernel, sms=sms, seed=seed + sms)(**inputs)
        assert y.tolist() == case.reference(inputs).tolist(), f"{sms} SMs\n{case.graph}"
