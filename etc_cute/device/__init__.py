"""What the authors of tiles and schedulers program against."""

from etc_cute.device.accumulator import Accumulator
from etc_cute.device.scheduler import CallInfo, Plan, Scheduler, Worker
from etc_cute.device.stages import Stage, Stages
from etc_cute.device.tile import Task, Tile
from etc_cute.device.values import divide, load_vector, select, store_vector
from etc_cute.graph.function import Box

__all__ = [
    "Accumulator",
    "Box",
    "CallInfo",
    "Plan",
    "Scheduler",
    "Stage",
    "Stages",
    "Task",
    "Tile",
    "Worker",
    "divide",
    "load_vector",
    "select",
    "store_vector",
]
