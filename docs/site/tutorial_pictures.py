"""Follow the tutorials, and draw their pictures: python docs/site/tutorial_pictures.py

It prints what their commands print, from which the pages quote. That takes two processor minutes.
"""

import contextlib
import io
import shlex
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import statespace as ss
from statespace import cli
from statespace.report import style
from statespace.report.families import density, metapopulation

DOCS = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(DOCS.parent))

from tests.manual import blocks  # noqa: E402

WIDTH = 6.4  # inches: narrow enough for the labels to be read on a phone


def follow(page: str) -> None:
    """Do as the page says, in this one process."""
    for block in blocks(DOCS / page):
        if block.file:
            Path(block.file).write_text(block.code, encoding="utf-8")
        elif block.language == "python":
            exec(block.code, {})
        elif block.language == "sh":
            for line in block.code.splitlines():
                print(f"$ {line}")
                words = shlex.split(line)[1:]
                if words[0] in ("fit", "validate", "forecast"):
                    words += ["--workers", "1"]
                if cli.main(words) != block.status:
                    sys.exit(f"{page}:{block.line} did not end as the page expects.")


def save(name: str, height: float) -> None:
    """Store the current figure, with few colours to keep the file small."""
    figure, buffer = plt.gcf(), io.BytesIO()
    figure.set_size_inches(WIDTH, height)
    with plt.rc_context(style.STYLE):
        figure.savefig(buffer, format="png", dpi=130, bbox_inches="tight")
    plt.close("all")
    picture = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    picture.save(DOCS / "pictures" / f"tutorial-{name}.png", optimize=True)


def draw_survey() -> None:
    save("forecast", 4.6)  # the map that the page's own code has just drawn
    metapopulation.plot_trajectories("runs/simple")
    save("occupied", 3)
    for name, run in (("misfit", "runs/simple"), ("check", "runs/spatial")):
        ss.report.plot_checks(run, ["occupancy_by_connectivity"])
        save(name, 3.2)
    ss.report.plot_effects("runs/spatial")
    save("effects", 2.8)
    ss.report.plot_scores(ss.compare(["cv/simple", "cv/spatial"]))
    save("scores", 2.8)


def draw_series() -> None:
    save("series-forecast", 3)  # likewise the page's own
    density.plot_populations("runs/decline")
    save("series-population", 3)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        follow("tutorial.md")
        draw_survey()
        follow("tutorial-series.md")
        draw_series()
