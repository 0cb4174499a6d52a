"""Run the code of pages of the manual, and save the pictures that it draws.

Each figure is saved under the name of the next image on its page.
"""

import argparse
import contextlib
import io
import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[2] / "docs"
CODE_OR_IMAGE = re.compile(r"```python\n(.*?)```|images/([\w-]+\.png)\)", re.DOTALL)


def draw_pictures(page: Path, output: Path) -> None:
    namespace: dict[str, Any] = {}
    for code, image in CODE_OR_IMAGE.findall(page.read_text("utf-8")):
        if code:
            with contextlib.redirect_stdout(io.StringIO()):
                exec(compile(code, str(page), "exec"), namespace)
        elif plt.get_fignums():  # otherwise the image comes from a script
            figure = plt.figure(plt.get_fignums()[0])
            figure.savefig(output / image, dpi=90, bbox_inches="tight")
            plt.close(figure)
            print(output / image)
    plt.close("all")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "pages",
        nargs="*",
        default=sorted(page.name for page in DOCS.glob("example-*.md")),
        help="file names in docs/; by default, the worked examples",
    )
    parser.add_argument("--output", type=Path, default=DOCS / "images")
    options = parser.parse_args()
    plt.switch_backend("agg")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.pages:
        draw_pictures(DOCS / name, options.output)
