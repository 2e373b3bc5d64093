"""Run the README and the lessons. Put what they print in their pages, and figures in --out."""

import contextlib
import io
import re
from pathlib import Path

from .common import start

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "lessons").glob("*.md"))]
_CODE_AND_OUTPUT = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.S)


def with_outputs(text):
    """Run a page's Python from top to bottom, and put after each block what it printed."""
    names = {"__name__": "__main__"}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], names)
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{block[1]}```\n{output}"

    return _CODE_AND_OUTPUT.sub(run, text)


def main(arguments=None):
    choose = {"nargs": "+", "choices": [page.stem for page in PAGES]}
    options = start(__doc__, arguments, lambda parser: parser.add_argument("--only", **choose))
    for page in PAGES:
        if page.stem in (options.only or [page.stem]):
            with contextlib.chdir(options.out):
                page.write_text(with_outputs(page.read_text()))


if __name__ == "__main__":
    main()
