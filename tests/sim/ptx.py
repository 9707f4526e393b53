"""Small hand-written kernels: a body of PTX, with registers and parameters declared around it."""

import pytest
import torch

from etc_cute import sim

HEADER = """
.version 8.8
.target sm_100a
.address_size 64
.extern .shared .align 1024 .b8 smem[];
{module}
.visible .entry test({params})
{{
.reg .pred %p<16>;
.reg .b16 %h<16>;
.reg .b32 %r<64>;
.reg .b64 %d<16>;
.reg .b64 {names} %offset;
.reg .b32 %t, %lane, %warp, %cta, %s;
.reg .pred %first, %leader;
{loads}
mov.u32 %t, %tid.x;
mov.u32 %lane, %laneid;
mov.u32 %cta, %ctaid.x;
shr.u32 %warp, %t, 5;
mov.u32 %s, smem;
mul.wide.u32 %offset, %t, 4;
setp.eq.u32 %first, %t, 0;
setp.eq.u32 %leader, %lane, 0;
{body}
ret;
}}
"""


def kernel(body, names, module=""):
    """Each name is a 64-bit parameter, loaded into the register of that name."""
    return HEADER.format(
        module=module,
        params=", ".join(f".param .u64 {name}_param" for name in names),
        names="".join(f"%{name}, " for name in names),
        loads="\n".join(f"ld.param.u64 %{name}, [{name}_param];" for name in names),
        body=body,
    )


def run(body, args=None, *, grid=1, block=32, shared_bytes=4096, module="", **options):
    args = {
        name: sim.Buffer(value, name) if isinstance(value, torch.Tensor) else value
        for name, value in (args or {}).items()
    }
    return sim.launch(
        kernel(body, args, module),
        grid=grid,
        block=block,
        shared_bytes=shared_bytes,
        args=list(args.values()),
        **options,
    )


def per_thread(body, args=None, *, block=32, **options):
    """What the body leaves in each thread's %r0."""
    out = torch.zeros(block, dtype=torch.int32)
    store = "add.u64 %out, %out, %offset; st.global.b32 [%out], %r0;"
    run(f"{body}\n{store}", {**(args or {}), "out": out}, block=block, **options)
    return out.tolist()


def finding(kind, text, body, args=None, **options):
    """The report of a kernel that must fail in this way."""
    with pytest.raises(sim.SimulationError, match=text) as caught:
        run(body, args, **options)
    assert caught.value.kind == kind, caught.value
    return str(caught.value)


def ints(count, value=0):
    return torch.full((count,), value, dtype=torch.int32)


def wait(barrier, parity=0, qualifiers=""):
    return f"""{{ .reg .pred done;
    again: mbarrier.try_wait.parity{qualifiers}.shared.b64 done, [{barrier}], {parity}; @!done bra again; }}"""


def spin(load, address, value=1):
    return f"""{{ .reg .pred done; .reg .b32 seen;
    again: {load}.u32 seen, [{address}]; setp.ge.u32 done, seen, {value}; @!done bra again; }}"""
