"""Run the gallery's pages, keeping what each prints and draws in docs/gallery/output."""

import re
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib

GALLERY = Path(__file__).resolve().parents[1] / "docs" / "gallery"

if __name__ == "__main__":
    matplotlib.use("Agg")
    (output := GALLERY / "output").mkdir(exist_ok=True)
    for page in sorted(GALLERY.glob("*.md")):
        print(f"Running {page.name}", flush=True)
        code = "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
        with (
            chdir(output),
            open(f"{page.stem}.txt", "w", encoding="utf-8") as file,
            redirect_stdout(file),
        ):
            exec(code, {})
