"""Run the notebooks, and the commands and code in the manual, as a reader would.

    python -m tests.manual                                  # everything that needs nothing else
    python -m tests.manual --jobs 2                         # two pages at a time
    python -m tests.manual docs/density.md --with "field data"

Each page runs from top to bottom in a new folder. That holds no examples, as a reader may have no
checkout: a page must call ``statespace examples``. Only notebooks get ``data`` and ``models``.
Comments on the line before a block direct it:

``<!-- needs: field data, hours -->``
    The block is skipped, and listed, unless each of its needs is given to ``--with``.
``<!-- file: NAME -->``
    The block is saved under that name.
``<!-- status: 2 -->``
    The commands must end with this exit status, as where a page shows a refusal.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from statespace.report import families

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
CAN_BE_GIVEN = ("field data", "hours")
NEEDS = (*CAN_BE_GIVEN, "your own files", "a checkout", "a cluster")

#: The modules whose `__all__` is the public API.
PUBLIC = (
    "statespace",
    "statespace.models",
    "statespace.models.density",
    "statespace.models.density.analysis",
    "statespace.models.density.growth",
    "statespace.models.density.maculinea",
    "statespace.models.phenology",
    "statespace.models.spread",
    "statespace.inference.particles",
    "statespace.report",
    *(f"statespace.report.families.{name}" for name in families.__all__),
)

_BLOCK = re.compile(r"((?:^<!--[^\n]*-->\n+)*)^```(\w*)\n(.*?)^```", re.M | re.S)


class Block(NamedTuple):
    line: int
    language: str
    code: str
    needs: tuple[str, ...]
    file: str | None
    status: int


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for match in _BLOCK.finditer(text):
        notes = re.findall(r"<!-- (needs|file|status): (.*?) -->", match[1])
        needs = tuple(need for key, value in notes if key == "needs" for need in value.split(", "))
        line = text.count("\n", 0, match.start(3))
        file, status = dict(notes).get("file"), int(dict(notes).get("status", 0))
        yield Block(line, match[2], match[3], needs, file, status)


def run_page(page, given):
    """Run a page's blocks in the current folder. Its Python blocks share their names."""
    names = {"__name__": "manual"}
    for block in blocks(page):
        if lacking := set(block.needs) - set(given):
            print(f"Skipped {page.name}:{block.line}, which needs {' and '.join(sorted(lacking))}")
        elif block.file:
            Path(block.file).write_text(block.code, encoding="utf-8")
        elif block.language == "sh":
            status = subprocess.run(["bash", "-exc", block.code]).returncode
            if status != block.status:
                sys.exit(f"{page.name}:{block.line} ended with {status}, not {block.status}.")
        elif block.language == "python":
            exec(compile("\n" * block.line + block.code, page, "exec"), names)


def run_notebook(notebook, save):
    import nbclient
    import nbformat

    book = nbformat.read(notebook, 4)
    Path("notebooks").mkdir()
    where = {"metadata": {"path": "notebooks"}}
    nbclient.NotebookClient(book, timeout=None, record_timing=False, resources=where).execute()
    shown = (output.get("data", {}) for cell in book.cells for output in cell.get("outputs", ()))
    if not any("image/png" in data for data in shown):
        sys.exit(f"{notebook.name} shows no plot.")
    if save:
        nbformat.write(without_traces_of_the_machine(book), notebook)


def without_traces_of_the_machine(book):
    """Drop progress bars, whose times depend on its load, and the kernel's paths in warnings."""
    for cell in book.cells:
        if cell.get("outputs"):
            cell.outputs = [
                each
                for each in cell.outputs
                if "━" not in each.get("data", {}).get("text/plain", "")
            ]
        for each in cell.get("outputs", ()):
            if "text" in each:
                each.text = re.sub(r"\S*ipykernel_\d+\S*\.py:\d+: ", "", each.text)
    return book


def run_apart(path, flags, hold_output):
    """Run one page or notebook in a process and a folder of its own.

    Returns whether it passed, and its seconds. Output that is held is printed whole at the end, so
    that it does not mix with another page's.
    """
    start = time.perf_counter()
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "Agg",
    }
    with tempfile.TemporaryDirectory() as folder:
        examples = ("data", "models") if path.suffix == ".ipynb" else ()
        for name in (*examples, "benchmarks", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        command = [sys.executable, "-u", "-m", "tests.manual", "--here", path.resolve(), *flags]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} if hold_output else {}
        done = subprocess.run(command, cwd=folder, env=environment, text=True, **streams)
    if done.stdout:
        print(f"==== {path.name}\n{done.stdout}", flush=True)
    return done.returncode == 0, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("paths", nargs="*", type=Path, default=PAGES + NOTEBOOKS)
    parser.add_argument("--with", dest="given", action="append", default=[], choices=CAN_BE_GIVEN)
    parser.add_argument("--save", action="store_true", help="keep the notebooks' new outputs")
    parser.add_argument("--jobs", type=int, default=1, help="how many pages run at a time")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.here:
        (path,) = asked.paths
        return (
            run_page(path, asked.given) if path.suffix == ".md" else run_notebook(path, asked.save)
        )

    flags = [f"--with={need}" for need in asked.given]
    if asked.save:
        flags.append("--save")
    with ThreadPoolExecutor(asked.jobs) as pool:
        results = list(pool.map(lambda path: run_apart(path, flags, asked.jobs > 1), asked.paths))
    for path, (passed, seconds) in zip(asked.paths, results, strict=True):
        print(f"{'passed' if passed else 'FAILED'} {path.name} ({seconds:.0f} s)")
    return int(not all(passed for passed, _ in results))


if __name__ == "__main__":
    sys.exit(main())
