"""Run the notebooks at a small size. With --write, run them in full and keep their outputs."""

import argparse
import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
parser.add_argument("--write", action="store_true")
arguments = parser.parse_args()
if not arguments.write:
    os.environ["SKEWFIELD_SMALL"] = "1"
for path in arguments.paths:
    print(path.name, flush=True)
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=1800, record_timing=False).execute()
    if arguments.write:
        for cell in notebook.cells:  # Logs and warnings name paths on the machine that ran them.
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
