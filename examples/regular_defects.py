"""Least moduli isolate a defect; least squares smear it along its rows and columns."""

import numpy as np

from diffopt.models import regular
from diffopt.plots import images

matrix = np.add.outer(np.sin(np.arange(60) / 2), np.cos(np.arange(90) / 3))
matrix[20:32, 40:55] += 1

for p in (1, 1.5, 2):
    found = regular.fit(matrix, p)
    print(f"p = {p}: norm {found.fun:.2f}, {np.sum(found.defect_map > 0.01)} entries above 0.01")
    images.regular_fit(found).savefig(f"regular-{p}.png")
