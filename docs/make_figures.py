"""Redraw docs/figures by running the manual's code and the examples."""

import os
import re
import runpy
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    plt.switch_backend("Agg")
    plt.rcParams["savefig.dpi"] = 80
    pages = [path.read_text(encoding="utf-8") for path in sorted(DOCS.rglob("*.md"))]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in pages:
            if "savefig" in page:
                exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)), {})
                plt.close("all")
        for example in sorted((DOCS.parent / "examples").glob("*.py")):
            runpy.run_path(str(example))
        for figure in Path(folder).glob("*.png"):
            if any(f"figures/{figure.name}" in page for page in pages):
                shutil.copy(figure, DOCS / "figures")
        os.chdir(DOCS)
