"""The sizes that the tiles serve. Imports no DSL, so that the host half of a saved kernel can read them too."""

# Features that one thread stores at a time: 16 bytes of bf16, which TMA also needs a row to be a multiple of.
VECTOR = 8
# Each lane of a warp keeps one choice.
MAX_TOP_K = 32
# And ranks one group of experts.
MAX_GROUPS = 32
# Tokens to a page of the KV cache: 16 for each compute warp.
PAGE = 64
HEAD_SIZES = (64, 128)
# A norm's task keeps its row in registers, and loads its gain with one box for each lane.
MAX_HIDDEN = 8192
