import re

import etc_cute as etc
from examples import row_sum
from tests.tiles import Nothing


def test_a_graph_prints_readably():
    assert str(row_sum.build()).splitlines() == [
        "dim      n: 0 to 1024",
        "input    a: float32[n * 32, 128]",
        "buffer   b: float32[n * 32, 4]",
        "output   c: float32[n * 32]",
        "event    e: event[n]",
        "",
        "PartialSum: PartialSum(a, b)",
        "    for i, j in (n, 4)",
        "    notify e[i]",
        "",
        "FinalSum: FinalSum(b, c)",
        "    for i in (n)",
        "    wait e[i]",
    ]


def test_a_graph_draws_its_calls_and_events():
    g = row_sum.build()
    assert g.to_mermaid().splitlines() == [
        "flowchart TD",
        '    n0["PartialSum<br>for i, j in (n, 4)"]',
        '    n1(["e: event[n]"])',
        '    n2["FinalSum<br>for i in (n)"]',
        '    n0 -->|"[i]"| n1',
        '    n1 -->|"[i]"| n2',
    ]
    assert re.findall(r"(n\d) -> (n\d)", g.to_dot()) == [("n0", "n1"), ("n1", "n2")]


def test_names_stay_text():
    g = etc.Graph()
    g.call_device(Nothing(), (), name='a"] --> <b>\n\\')
    assert g.to_mermaid().splitlines()[1] == '    n0["a#34;] --#62; #60;b#62;#10;#92;<br>once"]'
    assert g.to_dot().splitlines()[1] == r'    n0 [shape=box, label="a&#34;] --> <b>&#10;\\\nonce"];'
