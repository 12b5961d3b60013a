"""Writes the data of the bundled study `brain-network`: python tools/make_connectome.py [FOLDER]

The connectome is synthetic. Regions lie on two half ellipsoids the size of a human brain. Weights
fall off with distance and scatter widely, mirrored regions are joined, and tracts are somewhat
longer than the straight line. Neither weights nor lengths are symmetric.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

BUNDLED = Path(__file__).parents[1] / "pipeline" / "study" / "bundled"
REGIONS_A_SIDE = 20
SEMI_AXES = (65, 85, 55)  # mm
DECAY_LENGTH = 30  # mm
DENSITY = 0.35


def connectome(seed: int = 1) -> dict[str, str]:
    """The text of each file."""
    generator, count = np.random.default_rng(seed), 2 * REGIONS_A_SIDE
    labels = [f"{side}{i + 1:02}" for side in "LR" for i in range(REGIONS_A_SIDE)]
    right = generator.normal(size=(REGIONS_A_SIDE, 3))
    right *= SEMI_AXES / np.linalg.norm(right, axis=1, keepdims=True)
    right[:, 0] = np.abs(right[:, 0]) + 5
    right = right[np.argsort(-right[:, 1])]  # from front to back
    places = np.vstack([right * (-1, 1, 1), right])

    distances = np.linalg.norm(places[:, None] - places, axis=2)
    scatter = generator.normal(size=(count, count))
    weights = np.exp(-distances / DECAY_LENGTH + 0.5 * scatter + 0.4 * scatter.T)
    weights += 0.2 * np.roll(np.eye(count), REGIONS_A_SIDE, axis=1)
    np.fill_diagonal(weights, 0)
    weights[weights < np.quantile(weights, 1 - DENSITY)] = 0
    weights /= weights.sum(axis=1).mean()
    lengths = distances * generator.uniform(1.1, 1.4, size=(count, count)) * (weights > 0)
    hertz = generator.normal(40, 1.5, size=count)
    tables = {
        "weights": pd.DataFrame(weights.round(4), labels, labels),
        "lengths": pd.DataFrame(lengths.round(2), labels, labels),
        "frequencies": pd.DataFrame({"hertz": hertz.round(2)}, labels),
    }
    options = {"index_label": "region", "float_format": "%g", "lineterminator": "\n"}
    return {name: table.to_csv(**options) for name, table in tables.items()}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else BUNDLED
    for name, text in connectome().items():
        (folder / f"brain-network-{name}.csv").write_bytes(text.encode())
