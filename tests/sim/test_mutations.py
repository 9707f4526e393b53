"""Break one thing at a time in the MoE layer's PTX: the checker must notice.

Places are found by pattern, and kept if the kernel runs them, so the suite follows the kernel as it changes.
"""

import dataclasses
import functools
import itertools
import re
from typing import NamedTuple

import pytest
import torch

import etc_cute as etc
from etc_cute import sim
from etc_cute.models import MoELayer
from etc_cute.models.reference import random_weights

# Deep enough that a task goes round the pool of stages.
HIDDEN, INTERMEDIATE, EXPERTS, TOP_K = 768, 384, 4, 2
# Tokens, SMs and seed. Few tokens take another path through the kernel; few SMs make every ring wrap round.
RUNS = [(40, 2, None), (2, 3, 0), (64, 1, 1), (20, 5, 2), (9, 11, 6), (20, 2, 11)]
# For a place that matters only when a task is late.
MORE_RUNS = [(20, 2 + seed % 2 * 9, seed) for seed in range(12, 44)]


class Mutation(NamedTuple):
    """Matches with the same group `same` are one place: a spin has two copies of its poll."""

    pattern: str
    replacement: str
    kinds: set[str]  # of the findings that may catch it


def drop(pattern, *kinds):
    return Mutation(rf"{pattern}[^;]*;", "", set(kinds))


def with_last_operand(opcode, change, kinds):
    return Mutation(rf"({opcode}[^]]*\]), ([^;]*);", rf"{{ .reg .b32 changed; {change}; \1, changed; }}", kinds)


POLL = r"ld\.acquire\.gpu(\S*\s+(?P<same>\S+) \[[^]]*\])"
WAIT = r"mbarrier\.try_wait\.parity\.acquire(\S*)\s+(%p\d+), (?P<same>(\[[^]]*\]), ([^,;]*))[^;]*;"
MAP_FENCE = r"(fence\.proxy\.tensormap::generic\.acquire)\.sys( (?P<same>\[[^]]*\]), 128;)"
ORDER = {"race", "proxy", "protocol"}
BROKEN = ORDER | {"deadlock", "unwritten", "bounds"}
MUTATIONS = {
    "acquire made relaxed": Mutation(POLL, r"ld.relaxed.gpu\1", {"race"}),
    "acquire narrowed to the CTA": Mutation(POLL, r"ld.acquire.cta\1", {"race"}),
    "release fence dropped": drop(r"fence\.release", "race"),
    "release fence narrowed to the CTA": Mutation(r"fence\.release\.gpu", "fence.release.cta", {"race"}),
    "notify narrowed to the CTA": Mutation(r"red\.relaxed\.gpu", "red.relaxed.cta", {"race"}),
    "notify dropped": drop(r"red\.relaxed", *BROKEN),
    "notify counted twice": with_last_operand(r"red\.relaxed\S*32\s", "mov.b32 changed, 2", BROKEN),
    "async proxy fence dropped": drop(r"fence\.proxy\.async", "proxy"),
    "async proxy fence for the wrong space": Mutation(r"proxy\.async\.global", "proxy.async.shared::cta", {"proxy"}),
    "tensor map fence dropped": Mutation(MAP_FENCE, "", {"proxy"}),
    "tensor map fence narrowed": Mutation(MAP_FENCE, r"\1.gpu\2", {"proxy"}),
    "wait dropped": Mutation(WAIT, r"mov.pred \2, -1;", BROKEN),
    "wait made relaxed": Mutation(WAIT, r"mbarrier.try_wait.parity.relaxed\1 \2, \3;", ORDER),
    "wait for the other phase": Mutation(
        WAIT, r"{ .reg .b32 other; xor.b32 other, \5, 1; mbarrier.try_wait.parity.acquire\1 \2, \4, other; }", BROKEN
    ),
    "arrival made relaxed": Mutation(r"mbarrier\.arrive\.shared", "mbarrier.arrive.relaxed.cta.shared", ORDER),
    "arrival dropped": drop(r"mbarrier\.arrive\.", *BROKEN),
    "one more arrival expected": with_last_operand(r"mbarrier\.init", r"add.u32 changed, \2, 1", BROKEN),
    "too many transaction bytes": with_last_operand(r"mbarrier\S*expect_tx", r"add.u32 changed, \2, 128", BROKEN),
    "no transaction bytes": with_last_operand(r"mbarrier\S*expect_tx", "mov.b32 changed, 0", BROKEN),
    "barrier dropped": drop(r"\bbarrier\.sync", *BROKEN),
    "barrier for too few threads": Mutation(r"(\bbarrier\.sync\s+\S+), \S+;", r"\1, 64;", BROKEN),
    "warp barrier dropped": drop(r"bar\.warp\.sync", "race"),
    "commit dropped": drop(r"tcgen05\.commit", "deadlock"),
    "commit made a plain arrival": Mutation(r"tcgen05\.commit\S+", "mbarrier.arrive.shared.b64 _,", ORDER),
    "wait for tcgen05.ld dropped": drop(r"tcgen05\.wait::ld", "race"),
    "fence before thread sync dropped": drop(r"tcgen05\.fence::before", "race"),
    "fence after thread sync dropped": drop(r"tcgen05\.fence::after", "race"),
    "another warp's TMEM lanes": Mutation(r"(tcgen05\.ld[^[]*\[%r\d+)[^]]*\]", r"\1+0x200000]", {"protocol"}),
    "TMEM left allocated": drop(r"tcgen05\.dealloc", "protocol"),
    "aligned instruction under divergence": Mutation(
        r"(tcgen05\.(?:ld|alloc|dealloc)[^;]*;)", r"{ .reg .pred one; elect.sync _|one, -1; @one \1 }", {"divergence"}
    ),
    "first MMA adds to what was there": Mutation(
        r"(tcgen05\.mma[^;]*), %p\d+;((?:(?:[^;]*;){0,12}?[^;]*tcgen05\.mma[^;]*;){3})", r"\1, 1;\2", {"unwritten"}
    ),
}
# How many places of a kind change nothing that the PTX manual promises, and why they stay.
UNUSED = 4, "a map that only prefetches; one for more rows than these runs have; two that a rehearsal fences too"
REPEATED = 3, "later calls' waits for the routing; a CTA that skips the first such call needs them"
HARMLESS = {
    "acquire made relaxed": REPEATED,
    "acquire narrowed to the CTA": REPEATED,
    "tensor map fence dropped": UNUSED,
    "tensor map fence narrowed": UNUSED,
    "wait dropped": (8, "the loader's last; three around a claim; two for combine's end; two before rehearsals"),
    "wait made relaxed": (15, "those; one for combine's stages; the accumulators', where tcgen05.fence orders TMEM"),
    "wait for the other phase": (2, "before rehearsals, where only the first of a spin's two polls is changed"),
    "arrival made relaxed": (5, "the loader's, whose data TMA signals; combine's last, which the ring covers here"),
    "barrier dropped": (10, "each role's last, since an exit counts as arriving; two at launch; two that end combine"),
    "first MMA adds to what was there": (3, "a stage's second block of K, which always adds"),
    "warp barrier dropped": (
        17,
        "before tcgen05.alloc; two at launch; after polls that lanes share; in rehearsals; around a task's last stage",
    ),
}


@functools.cache
def shipped():
    weights = random_weights(HIDDEN, INTERMEDIATE, EXPERTS, torch.bfloat16, torch.Generator().manual_seed(0))
    layer = MoELayer(*weights, top_k=TOP_K, max_tokens=64, device="sim")
    return layer.kernel, dict(zip(("router", "gate_up", "down"), weights, strict=True))


def launch(ptx, tokens, sms, seed, **options):
    kernel, weights = shipped()
    mutant = etc.Kernel(dataclasses.replace(kernel._artifact, ptx=ptx))
    bound = mutant.on("sim", weights, sms=sms, strict=True, seed=seed, **options)
    bound(x=torch.randn(tokens, HIDDEN, generator=torch.Generator().manual_seed(tokens)).bfloat16())
    return bound.last_run


@functools.cache
def marked():
    """The PTX with a mark before each place. Mutants keep the marks, so that a seed gives them the same order."""
    ptx = shipped()[0].ptx
    matches = (match for mutation in MUTATIONS.values() for match in re.finditer(mutation.pattern, ptx))
    lines = {ptx.count("\n", 0, match.start()) for match in matches}
    return "\n".join(f"//@mark line {n + 1}\n{text}" if n in lines else text for n, text in enumerate(ptx.split("\n")))


@functools.cache
def lines_reached(run):
    """This also shows that the kernel is clean before it is mutated."""
    return {mark.values[0] for mark in launch(marked(), *run, record=True).marks if mark.name == "line"}


def verdicts(name, runs, only=None):
    """For each place that some run reaches: its lines in the shipped PTX, and what its mutant raised."""
    ptx, (pattern, replacement, _), places = marked(), MUTATIONS[name], {}
    for match in re.finditer(pattern, ptx):
        places.setdefault(match.groupdict().get("same", match.start()), []).append(match)
    for matches in places.values():
        mutant, lines = ptx, set()
        for match in reversed(matches):
            mutant = mutant[: match.start()] + match.expand(replacement) + mutant[match.end() :]
            lines.add(int(ptx[ptx.rindex("//@mark line", 0, match.start()) :].split(None, 3)[2]))
        if only is not None and sorted(lines) not in only:
            continue
        if reaching := [run for run in runs if lines & lines_reached(run)]:
            yield sorted(lines), first_finding(mutant, reaching)


def first_finding(ptx, runs):
    for run in runs:
        try:
            launch(ptx, *run)
        except sim.SimulationError as error:
            return error
    return None


# These go through several harmless places first, each with whole runs.
LONG = (
    "warp barrier dropped",
    "barrier dropped",
    "acquire made relaxed",
    "no transaction bytes",
    "tensor map fence narrowed",
)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in MUTATIONS])
def test_each_kind_of_fault_is_caught(name):
    caught = list(itertools.islice((error for _, error in verdicts(name, RUNS[:2]) if error), 2))
    assert caught
    for error in caught:
        assert error.kind in MUTATIONS[name].kinds, error
        assert "PTX line" in str(error)
        assert ".py:" in str(error)


@pytest.mark.slow
@pytest.mark.parametrize("name", MUTATIONS)
def test_every_place_is_caught_unless_it_is_known_to_be_harmless(name):
    found = list(verdicts(name, RUNS))
    assert found
    assert {error.kind for _, error in found if error} <= MUTATIONS[name].kinds
    survivors = [lines for lines, error in found if error is None]
    harmless, _ = HARMLESS.get(name, (0, ""))
    for run in MORE_RUNS:
        if len(survivors) > harmless:
            for lines, error in list(verdicts(name, [run], survivors)):
                survivors = [other for other in survivors if error is None or other != lines]
    assert len(survivors) <= harmless, f"the mutants at PTX lines {survivors} were not caught"
