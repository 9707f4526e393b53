"""One launch of a Triton kernel, for a GPU or for the simulator."""

from __future__ import annotations

import functools
import re
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature
from triton.tools.tensor_descriptor import TensorDescriptor

from etc_cute import sim

B200 = GPUTarget("cuda", 100, 32)
UNUSED_SCRATCH = (0, 0)  # Triton appends the addresses of its global and profiling scratch
SWIZZLES = (0, 32, 64, 128)  # by CUtensorMapSwizzle


@dataclass(frozen=True)
class Compiled:
    ptx: str
    threads: int
    shared_bytes: int
    args: tuple[Any, ...]  # those that specialisation has not made constants


@dataclass(frozen=True)
class Launch:
    name: str
    kernel: Any
    grid: tuple[int, ...]
    args: tuple[Any, ...]
    settings: Mapping[str, int]  # constants, `num_warps` and `num_stages`
    steers: bool = False  # whether its outputs decide an address or a branch of a later launch

    @property
    def _keywords(self) -> dict[str, Any]:
        return {**self.settings, "enable_fp_fusion": True}

    def on_gpu(self) -> None:
        self.kernel[self.grid](*self.args, **self._keywords)

    def compile(self) -> Compiled:
        """Specialises through the JIT's own binder, so that the PTX is what `on_gpu` would run on a B200."""
        backend, keywords = make_backend(B200), self._keywords
        bind = create_function_from_signature(self.kernel.signature, self.kernel.params, backend)
        bound, specialisation, rest = bind(*self.args, **keywords)
        options, signature, constants, attributes = self.kernel._pack_args(
            backend, keywords, bound, specialisation, rest
        )
        source = ASTSource(self.kernel, signature, constants, attributes)
        binary = triton.compile(source, target=B200, options=vars(options))
        passed = (value for name, value in bound.items() if signature[name] != "constexpr")
        args = tuple(_with_maps(passed, iter(binary.metadata.tensordesc_meta or ())))
        return Compiled(binary.asm["ptx"], B200.warp_size * binary.metadata.num_warps, binary.metadata.shared, args)

    def simulate(self, timing: sim.TimingModel | None = None, values: bool = True, **options: Any) -> sim.Run:
        """With `values=False`, a timed launch computes its outputs only if they steer a later one."""
        compiled = self.compile()
        if timing is not None:
            options |= {"timing": timing, "registers": count_registers(compiled.ptx), "values": values or self.steers}
        return sim.launch(
            compiled.ptx,
            grid=self.grid,
            block=compiled.threads,
            shared_bytes=compiled.shared_bytes,
            args=[*compiled.args, *UNUSED_SCRATCH],
            **options,
        )


def _with_maps(args: Iterable[Any], layouts: Iterator[dict[str, Any]]) -> Iterator[Any]:
    """Triton's launcher passes a descriptor as a tensor map, whose layout the compiler chose, a shape and strides."""
    for arg in args:
        if isinstance(arg, TensorDescriptor):
            layout = next(layouts)
            yield sim.TensorMap(arg.base, box=layout["block_size"], swizzle=SWIZZLES[layout["swizzle"]])
            yield from (*arg.shape, *arg.strides)
        else:
            yield arg


@functools.cache
def count_registers(ptx: str) -> int:
    """Per thread. Triton throws ptxas's log away, so this runs Triton's ptxas again with Triton's flags."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        flags = ["-lineinfo", "-v", "--regAllocOptLevel=2", f"--gpu-name=sm_{B200.arch}a"]
        command = [get_ptxas(B200.arch).path, *flags, "kernel.ptx", "-o", "kernel.cubin"]
        log = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stderr
    (count,) = re.findall(r"Used (\d+) registers", log)
    return int(count)
