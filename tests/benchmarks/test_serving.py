from benchmarks.serving.command import format_results


def test_the_table_has_each_engines_times_in_its_column_and_names_one_that_failed():
    def result(base):
        runs = {"new": {"median_ttft_ms": base + 1, "median_tpot_ms": base + 2}, "cached": {"median_tpot_ms": base + 3}}
        return {"ready_s": base, "batches": {8: runs}}

    results = {"stock": result(10), "experts": {"error": "no experts"}, "model": result(20)}
    failure, heading, *rows = format_results(results, [8]).splitlines()
    assert failure == "experts failed: no experts"
    assert heading.split()[-2:] == ["stock", "model"]
    assert {row[:50].strip(): row.split()[-2:] for row in rows} == {
        "Launch to the first answer, s": ["10.00", "20.00"],
        "Per output token, cached prompts, batch 8, ms": ["13.00", "23.00"],
        "Per output token, new prompts, batch 8, ms": ["12.00", "22.00"],
        "To the first token, new prompts, batch 8, ms": ["11.00", "21.00"],
    }
