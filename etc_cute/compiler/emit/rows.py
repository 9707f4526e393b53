"""For a kernel whose calls share code: keeps what differs between them close at hand.

Such a kernel streams weights for long, so a row of the table or an event may have left L2 when it is needed, and
would then queue behind all the weights in flight. The scheduler warp reads a call's row once, when it enters the
call, and hands a copy to the other roles with each task.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import cutlass
from cutlass import Int32, Int64, cute

from etc_cute.abi import WARP_SIZE
from etc_cute.compiler.emit.frame import Frame, Launch
from etc_cute.compiler.share import BASE_SHIFT, Base, MailboxOperand, Operand
from etc_cute.device.ring import Ring
from etc_cute.device.values import LINE_BYTES, prefetch_line, shared_pointer
from etc_cute.graph.expr import upper

# Of the table, ahead of the entered call's row.
LINES_AHEAD = 4


@dataclass(frozen=True)
class RowCopies:
    """One for each slot of the ring, and after them the entered call's. Does nothing in other kernels."""

    launch: Launch
    ring: Ring

    def _copy(self, slot: Int32 | int) -> cute.Tensor | None:
        if not self.launch.blueprint.copies_rows:
            return None
        words = self.launch.blueprint.shared.row_words
        address = self.ring.warp.address("task rows") + slot * (8 * words)
        return cute.make_tensor(shared_pointer(Int64, address), cute.make_layout(words))

    @property
    def of_task(self) -> cute.Tensor | None:
        """Valid until this role releases the ring's slot."""
        return self._copy(self.ring.position.slot)

    @property
    def of_entered(self) -> cute.Tensor | None:
        return self._copy(self.ring.position.slots)

    def enter(self, call: Int32) -> Int32:
        """Gives the call's wiring."""
        if (row := self.of_entered) is None:
            return self.launch.wiring_of(call)
        source, lane = self.launch.table_row(call), self.ring.warp.lane
        last = self.launch.table_row(len(self.launch.blueprint.shared.rows) - 1)
        ahead = source.iterator.toint() + Int64((1 + lane % LINES_AHEAD) * LINE_BYTES)
        prefetch_line(cutlass.min(ahead, last.iterator.toint()))
        # Every lane has finished with the previous row.
        cute.arch.sync_warp()
        _copy_row(source, row, lane)
        return Int32(row[0])

    def post(self) -> None:
        """Before the task is posted, which publishes it."""
        if (row := self.of_task) is not None:
            _copy_row(self.of_entered, row, self.ring.warp.lane)

    def warm_events(self) -> None:
        """For the loader, after a task's last load: its notifies are near, and the next weights not yet asked for."""
        if (row := self.of_task) is not None:
            _warm_cell(row[cutlass.min(self.ring.warp.lane, row.shape - 1)], self.launch.bases[Base.STATE])


@cute.jit
def _warm_cell(cell: Int64, state: Int64) -> None:
    if cell >> BASE_SHIFT == int(Base.STATE):
        prefetch_line(state + (cell & ((1 << BASE_SHIFT) - 1)))


@cute.jit
def _copy_row(source: cute.Tensor, target: cute.Tensor, lane: Int32) -> None:
    for first in cutlass.range_constexpr(0, target.shape, WARP_SIZE):
        if first + lane < target.shape:
            target[first + lane] = source[first + lane]
    cute.arch.sync_warp()


def warm_state(frame: Frame, operands: Iterable[object], always: bool = False) -> None:
    """Starts the first 4 KiB of each event, mailbox or array of counters among ``operands`` into L2."""
    for each in operands if frame.row is not None or always else ():
        operand = each.words if isinstance(each, MailboxOperand) else each
        if isinstance(operand, Operand) and frame.bases_of(operand.column) == {Base.STATE}:
            first, item = int(operand.spans_ranks), operand.dtype.itemsize
            size = upper(operand.shape[first]) * upper(operand.strides[first]) * item if operand.shape[first:] else 4
            offset = cutlass.min(frame.lane * LINE_BYTES, max(size - 4, 0))
            prefetch_line(frame.address(operand.column) + Int64(offset))
