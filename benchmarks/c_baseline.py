"""The hand-vectorised C Milstein kernel for the paper's model, with numpy's normals."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.measuring import scratch
from sddecore.arrays import Floats
from sddecore.meshes import mesh

LANES = 16
_FLAGS = ["-O3", "-ffast-math", "-march=native", "-mprefer-vector-width=512", "-fopenmp-simd"]


def paper_history(t: Floats) -> Floats:
    return np.stack([4 + t**2 * np.sin(3 * np.pi * t), 1 + t**2 * np.cos(2 * np.pi * t)], -1) / 5


def aligned(*shape: int) -> Floats:
    spare = np.zeros(int(np.prod(shape)) + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start - 8 or None].reshape(shape)


def compiled(name: str, *defines: str) -> ctypes.CDLL:
    source, flags = Path(__file__).with_name(name), [*_FLAGS, *defines]
    with scratch() as folder:
        # Linked apart from -ffast-math, which would make this whole process flush subnormals.
        subprocess.run(["gcc", *flags, "-fPIC", "-c", source, "-o", folder / "o"], check=True)
        subprocess.run(["gcc", "-shared", folder / "o", "-lm", "-o", folder / "so"], check=True)
        return ctypes.CDLL(str(folder / "so"))


class CMilstein:
    def __init__(self, times: Floats, delays: tuple[float, float]) -> None:
        self._solve = compiled("milstein_simd.c").solve
        self._times, self._rng = times, np.random.default_rng(0)
        rows = [
            np.where(times - delay < -1e-12, -1, mesh.nearest(times, times - delay)).astype(
                np.int64
            )
            for delay in delays
        ]
        history = np.hstack([paper_history(times - delay) for delay in delays])
        self._normals, self.wiener, self.states = (aligned(len(times), 2, LANES) for _ in range(3))
        self._arrays = [
            times,
            *rows,
            history,
            self.wiener,
            self.states,
            aligned(len(times), 4, LANES),
        ]
        self.draw()
        steps = np.sqrt(np.diff(times, prepend=0))[:, None, None]
        np.cumsum(self._normals * steps, axis=0, out=self.wiener)

    def draw(self) -> None:
        self._rng.standard_normal(out=self._normals)

    def step(self) -> None:
        self._solve(
            ctypes.c_long(len(self._times)), *(ctypes.c_void_p(x.ctypes.data) for x in self._arrays)
        )

    def run(self, trials: int) -> None:
        """In the baseline's favour, scaling the normals and adding them up is left out."""
        for _ in range(trials // LANES):
            self.draw()
            self.step()
