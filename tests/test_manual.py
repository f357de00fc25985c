"""The manual's code, the README's and the examples all run, and print what their pages show.

The course's notebooks are not run here: the Sphinx build executes them.
"""

import contextlib
import io
import re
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
EXAMPLE = re.compile(
    r"""
    ^```python\n (?P<code> (?: (?!```) .*\n )* ) ```$
    (?:
        \n+ (?: (?!```|\#) .{1,100} \n+ )?  # one short sentence may introduce the output
        ```text\n (?P<shown> (?: (?!```) .*\n )* ) ```$
    )?
    """,
    re.M | re.X,
)


def run_examples(page, name):
    """Run a page's `python` blocks in order, and compare each with the `text` block after it."""
    namespace = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(page):
        line = page.count("\n", 0, example.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile("\n" * line + example["code"], name, "exec"), namespace)
        if example["shown"] is not None:
            shown, printed = trimmed(example["shown"]), trimmed(output.getvalue())
            pattern = ".*".join(map(re.escape, shown.split("...")))
            assert re.fullmatch(pattern, printed, re.S), (
                f"{name}:{line} shows\n{shown}\nbut prints\n{printed}"
            )


def trimmed(text):
    return "\n".join(line.rstrip() for line in text.splitlines()).strip("\n")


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
    run_examples(page, name)
    for line in re.findall("^nonlocal-ops (?!--version)(.*)", page, re.M):
        assert main(shlex.split(line)) == 0
    code = "".join(example["code"] for example in EXAMPLE.finditer(page))
    for figure in re.findall(r'savefig\("(.*?)"', code):
        assert matplotlib.image.imread(figure).std() > 0.02


@pytest.mark.parametrize("between", ["", "\n", "\nIt prints `x`:\n\n"])
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("1.25\nend", "1.26\nend"),
        ("1.25\nend", "1.25"),
        ("1.2...\nend", "1.3...\nend"),
        ("...end", "...and"),
        ("1...", "1.2.\nend"),
    ],
)
def test_stale_output_is_caught(between, right, wrong):
    page = "```python\nprint(1.25)\nprint('end')\n```\n" + between + "```text\n{}\n```\n"
    run_examples(page.format(right), "page.md")
    with pytest.raises(AssertionError, match=r"page\.md:1 shows"):
        run_examples(page.format(wrong), "page.md")


@pytest.mark.parametrize("lesson", sorted(ROOT.glob("docs/course/[0-9]*.md")), ids=lambda p: p.name)
def test_lesson_is_a_notebook_that_answers_every_exercise(lesson):
    page = lesson.read_text(encoding="utf-8")
    assert page.startswith("---\nfile_format: mystnb\n")  # or the build would not execute it
    parts = re.findall(r"^(\*\*Exercise|<details>\n<summary>Answer|</details>)", page, re.M)
    exercise = ["**Exercise", "<details>\n<summary>Answer", "</details>"]
    assert parts and parts == exercise * (len(parts) // 3)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_gallery_page_shows_the_equation_the_script_and_its_figure(script):
    # The script itself is not run: the test of its page runs the same code.
    name, code = script.stem, script.read_text(encoding="utf-8")
    page = PAGES[str(Path(f"docs/gallery/{name}.md"))]
    shown = [example["code"] for example in EXAMPLE.finditer(page)]
    assert shown == [code], "run docs/make_figures.py, which copies the script into its page"
    assert "\n$$\n" in page
    assert f'savefig("{name}.png"' in code and f"(../figures/{name}.png)" in page
    assert f"(gallery/{name}.md)" in PAGES[str(Path("docs/gallery.md"))]


def test_the_figures_are_those_that_the_pages_show():
    shown = set(re.findall(r"figures/([\w-]+\.png)", "".join(PAGES.values())))
    assert shown == {path.name for path in ROOT.glob("docs/figures/*.png")}


def test_the_reference_lists_exactly_the_exports():
    listed = re.findall(r":: nonlocal_ops\.(\w+)(?:\(\))?$", PAGES[str(Path("docs/api.md"))], re.M)
    assert set(listed) - {"plotting", "testing"} == set(nl.__all__) - {"__version__"}
