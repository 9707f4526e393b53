"""Makes a kernel pass its deadline."""

import torch

from etc_cute import abi
from etc_cute.graph.tensors import Kind

STALLING_PROMPT = [7, 7, 7]


def lose_events(memory):
    """No counter will reach the count that a task waits for."""
    copies = memory.state[abi.PARITY_BYTES :][: 2 * memory.artifact.state_bytes].view(2, -1)
    for spec in memory.artifact.tensors:
        if spec.tensor.kind is Kind.EVENT:
            copies[:, spec.placement.offset :][:, : spec.placement.bytes].view(torch.int32).fill_(-(2**30))


class StallingExtension:
    """For vLLM's `worker_extension_cls`: the step after the one that takes STALLING_PROMPT stalls."""

    def init_worker_extension(self):
        execute, is_next = self.execute_model, [False]

        def execute_model(scheduled):
            if is_next[0]:
                lose_events(self.decoder._bound._launcher.memory)
            is_next[0] = any(new.prompt_token_ids == STALLING_PROMPT for new in scheduled.scheduled_new_reqs)
            return execute(scheduled)

        self.execute_model = execute_model
