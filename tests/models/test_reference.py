import torch

from etc_cute.models.reference import TOLERANCE, ReferenceMoE
from tests.models.moe_cases import HIDDEN, make_weights


def test_only_a_tie_may_go_either_way():
    router, gate_up, down = make_weights("cpu")
    x = torch.randn(4, HIDDEN).abs().bfloat16()
    router[:] = torch.tensor([3, 2, 2, 1, 0, 0, 0, 0.0])[:, None] / HIDDEN
    reference = ReferenceMoE(router, gate_up, down, top_k=2)

    def choosing(ids):
        ids = torch.tensor([ids] * len(x))
        return reference.experts(x, ids, (x.float() @ router.float().T).gather(1, ids).softmax(-1))

    assert reference.error(x, choosing([0, 1])) < 1e-6
    assert reference.error(x, choosing([0, 2])) < 1e-6
    assert reference.error(x, choosing([0, 3])) > TOLERANCE
