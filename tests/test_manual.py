"""The manual's code, the README's and the examples all run."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib.image
import matplotlib.pyplot as plt
import pytest

import nonlocal_ops as nl
from nonlocal_ops.cli import main

ROOT = Path(__file__).parent.parent
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize(
    "name", [n for n, text in PAGES.items() if re.search("^```python|^nonlocal-ops ", text, re.M)]
)
def test_code_on_a_page_runs(name):
    page = PAGES[name]
    if "import dask" in page:
        pytest.importorskip("distributed")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S))
    exec(compile(code, name, "exec"), {"__name__": "__main__"})
    for line in re.findall("^nonlocal-ops (?!--version)(.*)", page, re.M):
        assert main(shlex.split(line)) == 0
    for figure in re.findall(r'savefig\("(.*?)"', code):
        assert matplotlib.image.imread(figure).std() > 0.02


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_example_draws_its_figure(script):
    runpy.run_path(str(script), run_name="__main__")
    assert matplotlib.image.imread(f"{script.stem}.png").std() > 0.02
    assert f"figures/{script.stem}.png" in PAGES[str(Path("docs/gallery.md"))]


def test_the_reference_lists_exactly_the_exports():
    listed = re.findall(r":: nonlocal_ops\.(\w+)$", PAGES[str(Path("docs/api.md"))], re.M)
    assert set(listed) - {"plotting", "testing"} == set(nl.__all__) - {"__version__"}
