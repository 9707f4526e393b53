from benchmarks.moe.workload import Sizes

SMALL = Sizes(hidden=256, intermediate=128, experts=8, top_k=2)
SMALL_OPTIONS = ["--hidden", "256", "--intermediate", "128", "--experts", "8", "--top-k", "2"]
