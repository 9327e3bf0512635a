"""The code in the README and the docs runs, and prints what the pages show.

UPDATE_DOCS=1 rewrites the printed output and the pictures instead.
"""

import inspect
import os
import re

import pytest
import sklearn
from helpers import ESTIMATORS, ROOT, each
from matplotlib import pyplot

UPDATE = bool(os.environ.get("UPDATE_DOCS"))
# A Python block, and the text block that directly follows it, if any.
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]


def assert_same_output(printed, shown):
    """Compare the words exactly, and the decimals up to their last digits."""
    actual, expected = (re.split(r"(-?\d+\.\d+(?:e-?\d+)?)", text) for text in (printed, shown))
    assert [part.split() for part in actual[::2]] == [part.split() for part in expected[::2]]
    numbers = [[float(part) for part in parts[1::2]] for parts in (actual, expected)]
    assert numbers[0] == pytest.approx(numbers[1], rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(ROOT / "docs" / "images" if UPDATE else tmp_path)
    # The block that starts Dask workers repeats test_dask.py, so it runs only with SLOW=1.
    names = {"__name__": "__main__" if os.environ.get("SLOW") else "page"}

    def run(block):
        code, shown = block.groups()
        exec(code, names)
        printed = "".join(line.rstrip() + "\n" for line in capsys.readouterr().out.splitlines())
        if not UPDATE:
            assert_same_output(printed, shown or "")
        return f"```python\n{code}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    with sklearn.config_context():
        text = BLOCK.sub(run, page.read_text("utf-8"))
    pyplot.close("all")
    if UPDATE:
        page.write_text(text, "utf-8")


@each(ESTIMATORS)
def test_docstrings_match_signatures(estimator):
    methods = [m for n, m in inspect.getmembers(estimator, inspect.isfunction) if n[0] != "_"]
    for owner in [estimator, *(m for m in methods if m.__module__.startswith("skrobustgee"))]:
        section = re.search(r"Parameters\n-+\n(.*?)\n\n\w+\n---", inspect.getdoc(owner), re.DOTALL)
        documented = re.findall(r"^(\w+) : ", section[1], re.MULTILINE) if section else []
        assert documented == [
            name for name in inspect.signature(owner).parameters if name != "self"
        ]
