"""Accuracy and speed of the mark–recapture model.

    python -m benchmarks.movement agreement|meadows|diamina|circles|polygons [WORKERS]

`circles` and `polygons` fit 1,700 animals in 50 patches, simulated by an independent random walk.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import statespace as ss
from statespace.io.tables import Source
from statespace.landscape.circle_landscape import CircleLandscape
from statespace.landscape.diffusion import Diffusion
from statespace.landscape.maps import read_polygons
from statespace.landscape.mesh import triangulate
from statespace.landscape.polygon_landscape import PolygonLandscape
from tests.models.movement.walked_studies import circle_study, scattered_patches

DIFFUSION, LAGS = Diffusion((8e4, 1e3), (1, 150), 0.12), np.array([1.0, 2, 5, 10, 20])
FEMALE = ss.models.Movement().values()
TRUTH = {
    "female": FEMALE,
    "male": FEMALE
    | {"diffusion_patch": 1500, "edge_preference_mean": 5.5, "capture_probability": 0.4},
}


def worst(values: np.ndarray, reference: np.ndarray, above: float = 0.0) -> str:
    return f"{np.abs(values / reference - 1)[reference > above].max():.2%}"


def agreement() -> None:
    """Finite elements against circles, and against a finer mesh."""
    centres, radii = np.array([[0, 0], [250, 0], [100, 300.0]]), np.array([50, 15, 30.0])
    discs = shapely.buffer(shapely.points(centres), radii, quad_segs=64)

    def results(landscape, transitions):
        days = landscape.lifetime(DIFFUSION).days_from_edge
        return days.diagonal(), days / days.diagonal(), transitions(DIFFUSION, LAGS)[:, :3, :3]

    circles = CircleLandscape(centres, radii)
    reference, finest, rows = results(circles, circles.transitions), None, []
    for fineness in (4, 2, 1, 0.5):
        mesh = triangulate(discs, [1] * 3, discs, fineness)
        landscape = PolygonLandscape(mesh)
        found = results(landscape, landscape.full_transitions)
        finest = finest or found
        errors = map(worst, found, reference)
        rows.append([fineness, len(mesh.triangles), *errors, worst(found[2], finest[2])])
    print(pd.DataFrame(rows, columns=["fineness", "triangles", "T", "R", "P(t)", "P(t) v finest"]))


def meadows() -> None:
    """Mesh and solve the Parnassius meadows."""
    path = field_data() / "parnassius" / "meadowOutline.shp"
    outlines = read_polygons(Source(path), ())[0]["geometry"].to_numpy()
    count, days = len(outlines), []
    for fineness in (2, 1):
        started = time.perf_counter()
        mesh = triangulate(outlines, [1] * count, outlines, fineness)
        landscape = PolygonLandscape(mesh)
        days.append(landscape.lifetime(DIFFUSION).days_from_edge)
        seconds = time.perf_counter() - started
        print(f"fineness {fineness}: {len(mesh.triangles)} triangles, {seconds:.1f} s")
    print("change in T on refining:", worst(days[1].diagonal(), days[0].diagonal()))
    reduction_error(landscape, count)


def reduction_error(landscape: PolygonLandscape, sites: int) -> None:
    seconds, results = [], []
    for solve in (landscape.transitions, landscape.transitions, landscape.full_transitions):
        started = time.perf_counter()
        results.append(solve(DIFFUSION, LAGS)[:, :sites, :sites])
        seconds.append(time.perf_counter() - started)
    print("seconds: reduce {:.1f}, reduced solve {:.3f}, whole mesh {:.1f}".format(*seconds))
    for above in (1e-3, 1e-4, 1e-5):
        print(
            f"largest error of the reduction, for chances above {above}:",
            worst(*results[1:], above),
        )


def diamina(workers: int) -> None:
    """Fit the false heath fritillary data through their model file."""
    file = ss.read_model_file("diamina", data=field_data())
    timed_fit(file.model, file.read(), workers)


def paper_sized(kind: str, workers: int) -> None:
    rng = np.random.default_rng(1991)
    patches = scattered_patches(50, 3000, rng)
    sources = circle_study(patches, TRUTH, {"female": 500, "male": 1200}, 24, rng)
    if kind == "polygons":
        discs = shapely.buffer(shapely.points(patches[["x", "y"]]), patches["radius"], quad_segs=32)
        del sources["patches"]
        sources["habitat"] = Source(patches[["patch"]].assign(geometry=shapely.to_wkt(discs)))
    model = ss.models.Movement()
    timed_fit(model, model.read(sources), workers)
    print(pd.DataFrame(TRUTH))


def timed_fit(model, data, workers: int) -> None:
    print(model.describe(data))
    started = time.process_time()
    fit = ss.fit(model, data, seed=1, workers=workers)
    if workers == 1:
        print(f"CPU seconds of the whole fit: {time.process_time() - started:.0f}")
    print(fit, f"\ndraws a chain: {fit.record['draws']}\n{fit.record['timings']}")
    print("misfits:", ss.check(fit).misfits)


def field_data() -> Path:
    return Path(
        os.environ.get("STATESPACE_FIELD_DATA")
        or sys.exit("Skipped: STATESPACE_FIELD_DATA is unset.")
    )


if __name__ == "__main__":
    topic, workers = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 2
    if topic in ("circles", "polygons"):
        paper_sized(topic, workers)
    else:
        {"agreement": agreement, "meadows": meadows, "diamina": lambda: diamina(workers)}[topic]()
