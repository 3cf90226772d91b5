"""The IBM's gradient at Åland's size and ten times it: python -m benchmarks.gradient_scaling

Both are simulated surveys of 15 years, on 85 and 850 copies of the example's 50-patch network.
"""

import time

import numpy as np
import pandas as pd

import statespace as ss
from statespace.inference.graph import FlatGraph
from statespace.io.bundled import bundled_path


def copies_of_the_example(networks: int):
    """A survey on which to simulate."""
    one = pd.read_csv(bundled_path("data/metapopulation/patches.csv"))
    copies = [
        one.assign(x=one.x + 1e5 * (k % 30), y=one.y + 1e5 * (k // 30)) for k in range(networks)
    ]
    patches = pd.concat(copies, ignore_index=True)
    patches = patches.assign(patch=patches.index, network=patches.index // len(one))
    return ss.read_survey(patches, patches[["patch"]].assign(year=2000, count=0))


def graph_of(networks: int) -> FlatGraph:
    model, design = ss.models.IBM(), copies_of_the_example(networks)
    data = model.simulate({"laying_time_mean": -1.0}, 15, np.random.default_rng(0), design)
    return FlatGraph(model.build(data), model.initial_values(data))


def main() -> None:
    graphs, seconds = [graph_of(85), graph_of(850)], np.empty((8, 2))
    for k, column in np.ndindex(seconds.shape):
        started = time.process_time()
        graphs[column].log_density(graphs[column].start)
        seconds[k, column] = time.process_time() - started
    small, large = np.median(seconds[1:], axis=0)
    print(f"4,250 patches: {1000 * small:.0f} ms. 42,500 patches: {1000 * large:.0f} ms.")
    print(f"Ratio: {large / small:.1f}")


if __name__ == "__main__":
    main()
