import re
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from cutlass import cute
from cutlass.cute.runtime import from_dlpack
from torch.nn import functional

from etc_cute import sim
from etc_cute.models.reference import TOLERANCE, ReferenceMoE, relative_error, round_activations

ROOT = Path(__file__).parent.parent


def python_blocks(text):
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def test_the_readme_example_computes_a_gated_mlp():
    source, _ = python_blocks((ROOT / "README.md").read_text())
    names = {}
    exec(source, names)
    x, weights = torch.randn(3, 256).bfloat16(), names["weights"]
    gate, up = (x.float() @ weights["gate_up"].float().T).chunk(2, dim=1)
    assert relative_error(names["mlp"](x=x), (functional.silu(gate) * up) @ weights["down"].float().T) <= TOLERANCE


def test_the_tutorial_shows_each_example_whole():
    shown = python_blocks((ROOT / "docs/tutorial.md").read_text())
    assert sorted(shown) == sorted(path.read_text() for path in (ROOT / "examples").glob("*.py"))


def run_page(name, folder):
    """From a file, since the DSL reads the source of what it traces."""
    (path := folder / f"{name}.py").write_text("\n\n".join(python_blocks((ROOT / f"docs/{name}.md").read_text())))
    return runpy.run_path(str(path))


def test_the_plain_kernel_and_its_tile_give_the_same(tmp_path):
    names = run_page("porting", tmp_path)
    x, y = names["x"], torch.empty_like(names["x"])
    options = f"--gpu-arch sm_100a --keep-ptx --dump-dir {tmp_path}"
    ptx = cute.compile(names["launch"], from_dlpack(x), from_dlpack(y), options=options).__ptx__
    sim.launch(ptx, grid=(len(x), 1, 1), block=(128, 1, 1), shared_bytes=16, args=[x, y], check=True)
    assert torch.equal(names["y"], y)
    torch.testing.assert_close(y, x - x.mean(1, keepdim=True))


def test_the_attention_example_matches_pytorch(tmp_path):
    names = run_page("attention", tmp_path)
    q, (keys, values) = names["q"][:20].view(20, 4, 64).transpose(0, 1), names["cache"][2, :, :, :20].transpose(0, 1)
    expected = functional.scaled_dot_product_attention(q.float(), keys.float(), values.float(), is_causal=True)
    assert relative_error(names["out"][:20], expected.transpose(0, 1).flatten(1)) <= TOLERANCE


def test_the_simulators_example_writes_a_ramp(tmp_path):
    assert run_page("simulator", tmp_path)["out"][-1] == 31.5


def run_own_kernel(number, folder):
    (path := folder / "own_kernel.py").write_text(python_blocks((ROOT / "docs/your-kernel.md").read_text())[number])
    return runpy.run_path(str(path))


@pytest.mark.skipif(shutil.which("nvcc") is None, reason="needs nvcc")
def test_a_cuda_kernel_is_checked_and_timed(tmp_path, capsys):
    names, printed = run_own_kernel(0, tmp_path), capsys.readouterr().out
    assert f"row 3 sums to {names['x'][3].sum():.1f}" in printed
    assert names["run"].notes == ()
    assert 1 < names["timed"].modelled_us < 100
    assert re.search(r"(?s)race: nothing orders .*partial.*row_sum\.cu:9", printed)


@pytest.mark.filterwarnings("ignore:TRITON_DEFAULT_FP_FUSION")
def test_a_triton_kernel_is_checked_and_timed(tmp_path):
    names = run_own_kernel(1, tmp_path)
    (note,) = names["run"].notes
    assert "no tcgen05.fence" in note
    assert 1 < names["timed"].modelled_us < 100


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_tensor_parallel_example_computes_an_mlp():
    (source,) = python_blocks((ROOT / "docs/tensor-parallel.md").read_text())
    names = {}
    exec(source, names)
    x, up, down = (names[name].float() for name in ("x", "up", "down"))
    assert relative_error(names["y"], (x @ up.T).relu() @ down.T) <= TOLERANCE


@pytest.mark.slow
def test_the_quantised_examples_match_their_weights(tmp_path):
    names = run_page("quantization", tmp_path)
    x, reference = torch.randn(3, 256).bfloat16(), ReferenceMoE(names["router"], names["gate_up"], names["down"], 2)
    assert reference.error(x, names["layer"](x)) <= TOLERANCE
    expected = round_activations(x[:, :96], "nvfp4") @ names["down"][0].dequantize().T
    assert relative_error(names["linear"](x=x[:, :96].contiguous()), expected) <= TOLERANCE
