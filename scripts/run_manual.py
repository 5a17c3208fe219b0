"""Run the manual's examples. With --write, put what they print and draw into the manual.

A page's ```python blocks share their names, and its ```sh blocks hold skewfield commands. A ```text
block straight after either holds its output. A picture that the page shows from docs/figures is the
file of that name that its examples wrote, with any folder joined on by a hyphen.
"""

import argparse
import io
import re
import shlex
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import pyplot
from PIL import Image

from skewfield import SkewfieldWarning, cli

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"(```(python|sh)\n(.*?)```)(\n\n```text\n.*?```)?", re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if EXAMPLE.search(page.read_text("utf-8"))
]
_WIDEST = 1400


def commands_in(block: str) -> list[list[str]]:
    """Return the words of each command in a block."""
    return [shlex.split(line) for line in block.replace("\\\n", "").splitlines()]


def run(page: Path) -> tuple[str, dict[str, Path]]:
    """Run a page in the current folder; return its text with fresh output, and its pictures."""
    names: dict[str, Any] = {}

    def with_output(example: re.Match[str]) -> str:
        block, language, code, shown = example.groups()
        with redirect_stdout(printed := io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore", SkewfieldWarning)
            if language == "python":
                exec(code, names)
            elif any(cli.main(words[1:]) for words in commands_in(code)):
                raise RuntimeError(f"A command in {page.name} failed:\n{code}")
        lines = [line.rstrip() for line in printed.getvalue().strip("\n").splitlines()]
        return "\n".join([block, "", "```text", *lines, "```"]) if shown else block

    text = EXAMPLE.sub(with_output, page.read_text("utf-8"))
    pyplot.close("all")
    drawn = {"-".join(path.parts): path for path in Path().rglob("*.png")}
    return text, {name: drawn[name] for name in re.findall(r"figures/([\w-]+\.png)", text)}


def _keep(picture: Path, name: str) -> None:
    """Save a picture with a palette, which takes a third of the room."""
    image = Image.open(picture).convert("RGB")
    image.thumbnail((_WIDEST, _WIDEST))
    image.quantize(256, Image.Quantize.FASTOCTREE).save(ROOT / "docs/figures" / name, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=lambda text: Path(text).resolve(), default=PAGES)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    matplotlib.use("Agg")
    for page in arguments.pages:
        print(page.name, flush=True)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            text, pictures = run(page)
            if arguments.write:
                page.write_text(text, "utf-8")
                for name, picture in pictures.items():
                    _keep(picture, name)
