import pytest

from benchmarks.moe.workload import Sizes
from etc_cute import sim

SMALL = Sizes(hidden=256, intermediate=128, experts=8, top_k=2)
SMALL_OPTIONS = ["--hidden", "256", "--intermediate", "128", "--experts", "8", "--top-k", "2"]

needs_timing_model = pytest.mark.skipif(not hasattr(sim, "TimingModel"), reason="the simulator has no timing model")
