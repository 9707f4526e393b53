"""What the authors of tiles and schedulers program against."""

from etc_cute.abi import B200_SMS, WARP_SIZE
from etc_cute.device.accumulator import Accumulator
from etc_cute.device.block_scaled import SCALE_TILE_BYTES, SCALE_TILE_COLUMNS, BlockScaledMma
from etc_cute.device.boxes import box_for
from etc_cute.device.handoffs import Handoff
from etc_cute.device.mailbox import Mailbox
from etc_cute.device.scheduler import CallInfo, Outline, Plan, Scheduler, Submitted, TaskSet, Worker
from etc_cute.device.stages import Stage, Stages
from etc_cute.device.tile import Task, Tile
from etc_cute.device.tma import TensorMap
from etc_cute.device.values import (
    divide,
    load_vector,
    mark,
    prefetch_vector,
    register_list,
    row_major,
    select,
    store_vector,
    warp_prefix_sum,
)
from etc_cute.graph.function import Box

__all__ = [
    "B200_SMS",
    "SCALE_TILE_BYTES",
    "SCALE_TILE_COLUMNS",
    "WARP_SIZE",
    "Accumulator",
    "BlockScaledMma",
    "Box",
    "CallInfo",
    "Handoff",
    "Mailbox",
    "Outline",
    "Plan",
    "Scheduler",
    "Stage",
    "Stages",
    "Submitted",
    "Task",
    "TaskSet",
    "TensorMap",
    "Tile",
    "Worker",
    "box_for",
    "divide",
    "load_vector",
    "mark",
    "prefetch_vector",
    "register_list",
    "row_major",
    "select",
    "store_vector",
    "warp_prefix_sum",
]
