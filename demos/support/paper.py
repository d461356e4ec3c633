"""The figures reported in M. Jensen, arXiv:1705.04653."""

import csv
import math

from .meshes import DATA

MULTIPLIERS = (2, 4, 8, 16, 32, 64)

# The m of each refinement in the paper's tables. It has none for the third experiment, so there
# this is the best m of its plot.
BEST_M = {
    "quartic_lshape": (2, 2, 2, 4, 4, 8, 8),
    "nonconvex_data": (2, 4, 16, 16, 64, 64, 64),
    "nonconvex_lshape": (4, 32, 8, 32, 64, 64, 64),
}
NEWTON_STEPS = {
    "quartic_lshape": (5, 6, 5, 7, 7, 8, 8),
    "nonconvex_data": (6, 6, 9, 10, 12, 14, 19),
    "nonconvex_lshape": ("≤ 25",) * 7,
}
HEART = {"dofs": 166_176, "steps": 16}
# The relative error and the Newton steps, by the c of `gmsh_meshes.bent_square`.
BENT_SQUARES = {
    3: (1.4e-3, 10),
    10: (1.3e-3, 10),
    100: (1.4e-3, 9),
    math.inf: (1.4e-3, 9),
    -100: (1.2e-3, 14),
    -10: (1.2e-3, 20),
    -3: (8.7e-4, 20),
}


def errors(experiment: str) -> dict[tuple[int, int], float]:
    """The relative errors of one of the paper's plots, by m and number of refinements."""
    with (DATA / "paper_errors.csv").open(newline="") as file:
        return {
            (int(row["m"]), int(row["refinements"])): float(row["relative_error"])
            for row in csv.DictReader(file)
            if row["experiment"] == experiment
        }
