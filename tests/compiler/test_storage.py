import hashlib
import json
import subprocess
import sys
import zipfile

import pytest
import torch

import etc_cute as etc
from examples import row_sum


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("kernels") / "row sum.etc"
    etc.compile(row_sum.build()).save(path)
    return path


def rewritten(saved, tmp_path, member, change):
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(tmp_path / "changed", "w") as target:
        for name in source.namelist():
            target.writestr(name, change(source.read(name)) if name == member else source.read(name))
    return tmp_path / "changed"


def test_a_saved_kernel_runs_without_the_dsl(saved):
    program = f"""
import sys, torch, etc_cute as etc
x = torch.randn(64, 128)
torch.testing.assert_close(etc.load({str(saved)!r}).on("sim", sms=2)(a=x), x.sum(1), rtol=1e-5, atol=1e-4)
assert "cutlass" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert [path.name for path in saved.parent.iterdir()] == [saved.name]


def test_a_saved_kernel_keeps_its_weights_and_tensor_maps(device, tmp_path):
    g = etc.Graph()
    x = g.input("x", (g.dim("rows", max=64), 64), torch.float16)
    w = g.weight("w", (16, 64), torch.float16)
    gemm = etc.ops.Gemm()
    g.call_device(gemm, gemm.grid(x, w), (x, w, g.output("y", (x.shape[0], 16), torch.float32)))
    device.compile(g).save(tmp_path / "gemm")
    x, w = device.randn(5, 64, dtype=torch.float16), device.randn(16, 64, dtype=torch.float16)
    y = device.bind(etc.load(tmp_path / "gemm"), {"w": w})(x=x)
    torch.testing.assert_close(y, x.float() @ w.float().T, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_file_that_is_cut_short_is_refused(saved, tmp_path, kept):
    data = saved.read_bytes()
    (tmp_path / "short").write_bytes(data[: int(len(data) * kept)])
    with pytest.raises(etc.ArtifactError, match="short is cut short"):
        etc.load(tmp_path / "short")


def test_a_changed_file_is_refused(saved, tmp_path):
    with pytest.raises(etc.ArtifactError, match="checksum"):
        etc.load(rewritten(saved, tmp_path, "kernel.cubin", lambda data: data + b"\0"))


def test_a_newer_format_is_refused(saved, tmp_path):
    newer = rewritten(saved, tmp_path, "header.json", lambda data: json.dumps(json.loads(data) | {"version": 99}))
    with pytest.raises(etc.ArtifactError, match="format version 99, newer"):
        etc.load(newer)


def test_a_missing_file_or_folder_is_named(saved, tmp_path):
    with pytest.raises(etc.ArtifactError, match=r"cannot read .*absent"):
        etc.load(tmp_path / "absent")
    with pytest.raises(etc.ArtifactError, match=r"cannot write .*absent"):
        etc.load(saved).save(tmp_path / "absent" / "kernel")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_file_of_an_older_format_version_still_runs(saved, tmp_path, version):
    with zipfile.ZipFile(saved) as source:
        members = {name: source.read(name) for name in source.namelist()}
    header, manifest = json.loads(members.pop("header.json")), json.loads(members["manifest.json"])
    known = (
        "entry arch resources dims tensors param_maps table_maps relocations workspace_bytes state_bytes trace calls"
    )
    known += " shared_regions state_regions model" + " ctas ranks spans_ranks gathers" * (version > 1)
    known += " compute_warps footprints" * (version > 2)
    members["manifest.json"] = json.dumps({name: manifest[name] for name in known.split()}).encode()
    checksum = hashlib.sha256(b"".join(hashlib.sha256(data).digest() for data in members.values())).hexdigest()
    with zipfile.ZipFile(tmp_path / "old", "w") as target:
        for name, data in {
            "header.json": json.dumps(header | {"version": version, "sha256": checksum}),
            **members,
        }.items():
            target.writestr(name, data)
    x = torch.randn(64, 128)
    torch.testing.assert_close(etc.load(tmp_path / "old").on("sim", sms=2)(a=x), x.sum(1), rtol=1e-5, atol=1e-4)
