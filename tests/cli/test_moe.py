import re
import subprocess
import sys

import pytest

from etc_cute.cli import main
from etc_cute.models import MoELayer

SMALL = ["moe", "--hidden", "128", "--intermediate", "64", "--experts", "4", "--top-k", "2", "--sms", "3"]


def test_it_names_the_device_and_prints_the_error(capsys):
    assert main(SMALL) == 0
    out = capsys.readouterr().out
    assert re.search(r"Device: the (simulator|GPU \(.*\)), 3 SMs", out)
    assert 0 < float(re.search(r"error against fp32 PyTorch: (\S+) .*: OK", out)[1]) <= 1e-2


def test_a_scheduler_is_chosen_by_name(capsys):
    assert main([*SMALL, "--scheduler", "hybrid"]) == 0
    assert "hybrid scheduler" in capsys.readouterr().out


def test_it_writes_a_timeline(capsys, tmp_path):
    assert main([*SMALL, "--timeline", str(tmp_path / "moe")]) == 0
    assert re.search(r"Critical path:\n(.*\n)*.*score(.*\n)+.*combine", capsys.readouterr().out)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["moe.json", "moe.svg"]


def test_check_runs_on_the_simulator(capsys):
    assert main([*SMALL, "--check", "--seed", "5"]) == 0
    assert "Checker: no findings" in capsys.readouterr().out


@pytest.mark.parametrize("factor", [1.02, float("nan")])
def test_a_mismatch_exits_with_one(capsys, monkeypatch, factor):
    call = MoELayer.__call__
    monkeypatch.setattr(MoELayer, "__call__", lambda layer, x: call(layer, x).float() * factor)
    assert main(SMALL) == 1
    assert "MISMATCH" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--top-k", "200"], "top_k must be"),
        (["--hidden", "100"], "hidden size, 100"),
        (["--scheduler", "best"], "one of balanced, static"),
        (["--device", "tpu"], "'cuda', 'cuda:N' or 'sim'"),
        (["--device", "cuda", "--check"], "needs the device 'sim'"),
    ],
)
def test_a_bad_option_gets_one_line_before_any_work(capsys, flags, complaint):
    assert main(["moe", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line


def test_help_imports_neither_torch_nor_the_dsl():
    program = "import sys; from etc_cute.cli import main; main([]); assert not {'torch', 'cutlass'} & set(sys.modules)"
    assert "moe" in subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout
