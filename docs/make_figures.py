"""Copy each script of examples/ into its page of the gallery, and redraw docs/figures.

A figure is redrawn by running the code of the page that saves and shows it. The exception is
scaling.png, which the benchmarks draw. To run only some pages, give their paths as arguments.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
CODE = re.compile(r"(?<=^```python\n).*?(?=^```)", re.M | re.S)


def copy_script(script: Path) -> None:
    """Replace the code on a script's page, which repeats it so that a repository page shows it."""
    page = DOCS / "gallery" / f"{script.stem}.md"
    before, after = CODE.split(page.read_text(encoding="utf-8"))
    page.write_text(before + script.read_text(encoding="utf-8") + after, encoding="utf-8")


def redraw(page: Path) -> None:
    """Run a page's code if it saves a figure that the page shows, and keep those figures."""
    text = page.read_text(encoding="utf-8")
    code = "\n".join(CODE.findall(text))
    names = [name for name in re.findall(r"figures/([\w-]+\.png)", text) if f'"{name}"' in code]
    if not names:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(code, {"__name__": "__main__"})
        plt.close("all")
        for name in names:
            with Image.open(name) as image:  # a palette makes the file much smaller
                small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
                small.save(DOCS / "figures" / name, optimize=True)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    plt.rcParams["savefig.dpi"] = 150
    for script in sorted(DOCS.parent.glob("examples/*.py")):
        copy_script(script)
    for page in list(map(Path, sys.argv[1:])) or sorted(DOCS.rglob("*.md")):
        redraw(page)
