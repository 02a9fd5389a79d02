"""Pages of the manual as notebooks. `python -m tools.gallery.notebook` runs them in a Jupyter kernel."""

from __future__ import annotations

import json
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[2] / "docs"
NOTEBOOKS = [DOCS / "tutorial.ipynb", DOCS / "exercises.ipynb"]
"""Each is made from the page of the same name."""


def notebook(path: Path) -> str:
    """The page's prose and examples as cells, which show their pictures instead of writing files."""
    cells: list[dict[str, Any]] = []
    for k, part in enumerate(
        re.split(r"```python\n(.*?)```", path.with_suffix(".md").read_text("utf-8"), flags=re.S)
    ):
        if k % 2:
            text = re.sub(
                r'\.draw\("[\w-]+\.svg"(, )?', ".draw(", re.sub(r"(?m)^.*\.savefig\(.*\n", "", part)
            )
            cell: dict[str, Any] = {"cell_type": "code", "execution_count": None, "outputs": []}
        else:
            text, cell = re.sub(r"(?m)^!\[.*\n+", "", part), {"cell_type": "markdown"}
        if text.strip():
            cells.append(cell | {"id": f"cell-{k}", "metadata": {}, "source": text.strip().splitlines(True)})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    document = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


def run(path: Path) -> Any:
    """The executed notebook. It is an error if it shows fewer pictures than the page."""
    import nbclient
    import nbformat

    document = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(document, cwd=folder)
    outputs = [output.get("data", {}) for cell in document.cells for output in cell.get("outputs", [])]
    shown = sum(any(kind.startswith("image/") for kind in data) for data in outputs)
    if shown < (wanted := path.with_suffix(".md").read_text("utf-8").count("\n![")):
        sys.exit(f"{path.name} shows {shown} of its {wanted} pictures")
    typeset = sum("text/latex" in data for data in outputs)
    print(f"{path.name} ran, and showed {shown} pictures and {typeset} formulas")
    return document


if __name__ == "__main__":
    for each in NOTEBOOKS:
        run(each)
