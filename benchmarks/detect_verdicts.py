"""Whether the verdicts of `periodic.detect` hold on generated images.

python -m benchmarks.detect_verdicts [clean | damaged]
"""

import sys
from collections import Counter

import numpy as np
from tqdm import trange

from benchmarks.scenes import more_damage, random_settings, scene
from diffopt.models import periodic


def clean() -> None:
    """How often 300 images without a defect pass each level."""
    counts = {"white": Counter(), "correlated": Counter()}
    for seed in trange(300, disable=None, leave=False):
        settings = random_settings(seed)
        found = periodic.detect(scene(**settings).image)
        count = counts["correlated" if settings["grain"] else "white"]
        count.update(["images", found.verdict])
        count["above 90%"] += bool(found.probability.max() > 0.9)
    columns = "images", "above 90%", "defective", "not checked"
    print("noise", *columns, sep=" | ")
    for noise, count in counts.items():
        print(noise, *(count[column] for column in columns), sep=" | ")


def damaged() -> None:
    """The changes of verdict as 40 images get eight defects each, one at a time."""
    changes = Counter()
    for seed in trange(1000, 1040, disable=None, leave=False):
        image, random = scene(**random_settings(seed)).image, np.random.default_rng(seed)
        before = "clean"
        for count in range(1, 9):
            image = more_damage(image, random)
            after = periodic.detect(image).verdict
            changes[before, after] += 1
            if after == "clean" and before != "clean":
                print(f"seed {seed} turns clean with defect {count}", flush=True)
            before = after
    print("from | to | times")
    for (before, after), times in sorted(changes.items()):
        print(before, after, times, sep=" | ")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("clean", "damaged"):
        {"clean": clean, "damaged": damaged}[part]()
