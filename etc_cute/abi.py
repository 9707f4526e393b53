"""What the host and a compiled kernel agree on. Saved kernels depend on every value here."""

import enum

WARP_SIZE = 32
# Grids and plans are sized for this many. Another count changes the speed, never the result.
B200_SMS = 148
COMPUTE_WARPS = 4
COMPUTE_THREADS = COMPUTE_WARPS * WARP_SIZE
# Compute comes first: a warp reaches only the TMEM lanes of its number modulo four.
SCHEDULER_WARP, LOADER_WARP, MMA_WARP, NOTIFIER_WARP = range(COMPUTE_WARPS, COMPUTE_WARPS + 4)
# A kernel has the further loaders only if one of its tiles splits its loads.
LOAD_PARTS = 4
BASIC_WARPS = NOTIFIER_WARP + 1
ROLES = ("compute",) * COMPUTE_WARPS + ("scheduler", "loader", "mma", "notifier") + ("loader",) * LOAD_PARTS


def warp_roles(warps: int, compute_warps: int) -> tuple[str, ...]:
    """Compute warps past the first four come last. Each CTA has this many records, also where it has fewer warps."""
    further = compute_warps - COMPUTE_WARPS
    return ROLES[: warps - further] + ("compute",) * further if further else ROLES


MAX_COORDS = 5
TENSOR_MAP_BYTES = 128
# Of every tensor that a launch is given: what TMA and 128-bit accesses need.
TENSOR_ALIGNMENT = 16

# A kernel's parameters are these, in 64 bits each; then the address of each input and output; in a kernel
# for several ranks, the distance from its workspace and state to each rank's and to their multicast address (0 if
# there is none); then each dim, in 32 bits; then the tensor maps of inputs and outputs.
FIXED_PARAMS = ("table", "workspace", "state", "status", "deadline_ns")
# The deadline's lowest bit: a warp that gives up traps, since under a CUDA graph no call may follow to report it.
TRAPS = 1

# The state is one int32 for each CTA, the parity of its launches so far, and then two copies of the
# events. A launch uses one copy and clears the other, so no launch needs a memset or a barrier for it.
MAX_SMS = 1024
PARITY_BYTES = 4 * MAX_SMS

# With several ranks a CTA counts its launches, which gives each its generation, and greetings follow the two copies:
# for each parity and rank, 64 bits with a generation on top and a digest of the dims below. After them comes the
# generation of the latest launch that is past its greetings, which the copy engines wait for.
MAX_RANKS = 8
GREETED_OFFSET = 2 * MAX_RANKS * 8
# Then 1 + the number of a rank that has given up on any launch, or 0. Nothing clears it.
ABANDONED_OFFSET = GREETED_OFFSET + 4
GREETING_BYTES = 256
# What kernels that lack that word put in the place of the digest, once they have given up waiting for the others.
WITHDRAWN = -1


class Stall(enum.IntEnum):
    """What a warp was waiting for when its deadline passed."""

    NONE = 0
    EVENT = 1
    BARRIER = 2
    SCHEDULER = 3
    # For another rank to start the same launch; and one that did, with other dims.
    RANK = 4
    DIMS = 5
    PAIR = 6
    # Another rank has given up, and may since have overwritten what this one read.
    ABANDONED = 7
    MAILBOX = 8


# The status block is int32 words in host memory. Word 0 is set once any warp has given up; from
# STALL_WORDS on, each warp of each CTA has one record: the kind of stall, where, the value, the one that it
# expected, its call, and its task's coordinates.
STALL_WORDS = 16
NO_CALL = -1

# A kernel compiled with `trace` ends its workspace with a list of stamps for each warp of each CTA. A stamp is
# 1 + the number of its name, the low half of the time in ns, the call and the task's coordinates.
STAMP_NAMES = ("task", "ready", "loading", "loaded", "finished")
STAMP_WORDS = 3 + MAX_COORDS

# Marks that tell a checked run which shared memory is a warp's: each has an address and a size. A stage's also has its
# number among all that the CTA has loaded.
STAGE_MARK, SCRATCH_MARK, ROW_MAJOR_MARK = "etc_stage", "etc_scratch", "etc_row_major"
# The index, the position and the segment of a task that only brings its code.
REHEARSAL = -1
