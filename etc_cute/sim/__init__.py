"""A simulator of sm_100a PTX, for testing and analysing kernels meant for Blackwell GPUs."""

from etc_cute.sim.errors import SimulationError
from etc_cute.sim.launcher import Run, launch
from etc_cute.sim.memory import Buffer
from etc_cute.sim.tensor_map import TensorMap

__all__ = ["Buffer", "Run", "SimulationError", "TensorMap", "launch"]
