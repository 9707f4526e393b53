"""A request's settings on its logits, against Transformers' processors and the formula of OpenAI's API."""

import random
from types import SimpleNamespace

import pytest
import torch
import transformers

from etc_cute.integrations.vllm.adjustments import adjust, is_adjusted
from etc_cute.integrations.vllm.sequences import Sequence

VOCABULARY = 12
NEUTRAL = {
    **dict.fromkeys(("allowed_token_ids", "logit_bias", "bad_words_token_ids")),
    **dict.fromkeys(("min_tokens", "frequency_penalty", "presence_penalty", "min_p"), 0),
    "repetition_penalty": 1.0,
    "temperature": 0.7,
    "all_stop_token_ids": {2, VOCABULARY + 5},
}
BAD_WORDS = [[1], [0, 3], [2, 2, 4]]


def penalize(ids, scores, prompt_length, frequency, presence):
    counts = torch.bincount(ids[0, prompt_length:], minlength=VOCABULARY)
    return scores - frequency * counts - presence * (counts > 0)


# Each gives a processor for a prompt's length.
REFERENCES = [
    ({"repetition_penalty": 1.7}, lambda _: transformers.RepetitionPenaltyLogitsProcessor(1.7)),
    ({"logit_bias": {3: 2.5, 5: -1.0}}, lambda _: transformers.SequenceBiasLogitsProcessor({(3,): 2.5, (5,): -1.0})),
    ({"min_tokens": 3}, lambda length: transformers.MinNewTokensLengthLogitsProcessor(length, 3, 2)),
    ({"allowed_token_ids": [9, 10, 11]}, lambda _: transformers.SuppressTokensLogitsProcessor(range(9))),
    ({"min_p": 0.3}, lambda _: lambda ids, scores: transformers.MinPLogitsWarper(0.3)(ids, scores / 0.7) * 0.7),
    ({"frequency_penalty": 0.5}, lambda length: lambda *step: penalize(*step, length, 0.5, 0)),
    ({"presence_penalty": -0.5}, lambda length: lambda *step: penalize(*step, length, 0, -0.5)),
    # As in vLLM, a word must begin among the new tokens. The -1s stand for the prompt.
    (
        {"bad_words_token_ids": BAD_WORDS},
        lambda length: (
            lambda ids, scores: transformers.NoBadWordsLogitsProcessor(BAD_WORDS)(
                torch.cat([torch.full((1, 3), -1), ids[:, length:]], dim=1), scores
            )
        ),
    ),
]


@pytest.mark.parametrize(("setting", "reference"), REFERENCES, ids=[next(iter(each)) for each, _ in REFERENCES])
def test_a_setting_changes_the_logits_as_its_reference_does(setting, reference):
    draw, changed = random.Random(0), 0
    for _ in range(60):
        length = draw.randint(1, 3)
        ids, logits = draw.choices(range(4), k=length + draw.randint(0, 5)), torch.randn(VOCABULARY)
        sequence = Sequence("a", SimpleNamespace(**NEUTRAL | setting), None, ids, length, length, 0)
        scores = logits.clone()
        if is_adjusted(sequence):
            adjust(scores, sequence)
        torch.testing.assert_close(scores, reference(length)(torch.tensor([ids]), logits[None].clone())[0])
        changed += not torch.equal(scores, logits)
    assert changed
