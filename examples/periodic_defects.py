"""Find a stain and a broken wire in a picture of a mesh."""

import numpy as np

from diffopt.models import periodic
from diffopt.plots import images

y, x = np.mgrid[:160, :200]
wires = np.maximum(np.cos((x + 0.2 * y) / 4.5) ** 8, np.cos((y - 0.2 * x) / 4.5) ** 8)
wires[100:112, 140:152] = 0
image = (1 - 0.7 * wires) * (1 + x / 400) + np.random.default_rng(0).normal(0, 0.03, x.shape)
image[np.hypot(x - 50, y - 45) < 14] -= 0.2

found = periodic.detect(image)
print(found.pattern, np.round(found.periods, 1))
for defect in found.defects:
    print(defect)
images.detection(image, found).savefig("mesh.png")
