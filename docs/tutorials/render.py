"""Runs the tutorials, and writes their output and figures into them.

After a block of Python, a block of text is replaced by what that printed or warned, and each image
by the next figure that it made. With --check, nothing is written.
"""

import argparse
import contextlib
import functools
import io
import logging
import re
import textwrap
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm

PAGES = [path for path in sorted(Path(__file__).parent.glob("*.md")) if path.stem != "index"]
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<text>.*?)^```\n)?(?P<images>(?:\n!\[[^\n]*\n)*)",
    re.DOTALL | re.MULTILINE,
)
WIDTH = 90


class Printing(logging.Handler):
    def emit(self, record):
        print(textwrap.fill(record.getMessage(), WIDTH))


def run_step(match, namespace, page, writes):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(match["code"], page.name, "exec"), namespace)
    paths = re.findall(r"\]\((.*)\)", match["images"])
    for path, number in zip(paths, plt.get_fignums(), strict=True):
        plt.figure(number).savefig(page.parent / path if writes else io.BytesIO(), dpi=90)
    plt.close("all")
    text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
    if bool(text) != (match["text"] is not None):
        raise SystemExit(f"{page.name}: this code\n{match['code']}\nunexpectedly printed {text!r}")
    return (
        f"```python\n{match['code']}```\n"
        + f"\n```text\n{text}```\n" * bool(text)
        + match["images"]
    )


def render(page, writes):
    began, namespace = time.perf_counter(), {"__name__": "__main__"}
    text = STEP.sub(lambda match: run_step(match, namespace, page, writes), page.read_text())
    if writes:
        page.write_text(text)
    print(f"{page.name} ran in {time.perf_counter() - began:.0f} s on PyMC {pm.__version__}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    plt.switch_backend("agg")
    logging.getLogger("pymc").handlers = [Printing(logging.WARNING)]
    pm.sample = functools.partial(pm.sample, progressbar=False)  # A page cannot show it.
    for page in args.pages:
        render(page, not args.check)


if __name__ == "__main__":
    main()
