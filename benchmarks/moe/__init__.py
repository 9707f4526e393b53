"""The MoE layer against Triton and other libraries: `python -m benchmarks.moe`."""
