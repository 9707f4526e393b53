import json
import re

from benchmarks.serving.command import main
from tests.small_models import save_model
from tests.small_tokenizers import byte_level, save_tokenizer


def test_the_benchmark_runs_all_three_engines_and_gives_no_time_from_the_simulator(tmp_path, capsys):
    save_model(folder := tmp_path / "model", "qwen3_moe", changes={"vocab_size": 260, "num_hidden_layers": 1})
    save_tokenizer(folder, byte_level(), eos_token="<|endoftext|>")
    sizes = ["--batch", "1", "2", "--prompt", "4", "--new", "2"]
    failed = main([str(folder), *sizes, "--device", "sim", "--sms", "3", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert not failed, printed
    assert re.findall(r"(\w+) served 12 tokens", printed) == ["stock", "experts", "model"]
    runs = {"new": {"tokens": 4}, "cached": {"tokens": 4}}
    for result in json.loads((tmp_path / "results.json").read_text())["results"].values():
        assert result.keys() == {"batches"}
        assert result["batches"]["2"] == runs
    assert "etc-cute" not in (tmp_path / "stock.log").read_text()
