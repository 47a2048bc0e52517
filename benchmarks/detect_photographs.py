"""The verdicts of `periodic.detect` on sound photographs, and on the same with a flaw.

python -m benchmarks.detect_photographs [COUNT [FIRST SEED [WIDTH]]]
"""

import sys
from collections import Counter

import numpy as np

from benchmarks.limits import Limits
from benchmarks.photographs import photograph
from diffopt.models import periodic


def main(count=1000, first=0, width=1):
    verdicts, overlaps = Counter(), []
    for seed in range(first, first + count):
        sound, flawed, truth, settings = photograph(seed, width)
        found, mask = periodic.detect(sound), periodic.detect(flawed).mask
        verdicts[found.verdict] += 1
        overlaps.append((mask & truth).sum() / (mask | truth).sum())
        if found.verdict != "clean" or not overlaps[-1]:
            shown = " ".join(
                f"{name} {value:.2}" if isinstance(value, float) else f"{name} {value}"
                for name, value in settings.items()
            )
            print(f"seed {seed}: {found.verdict}, overlap {overlaps[-1]:.2f}; {shown}", flush=True)
    limits = Limits()
    limits.at_most(
        "per cent of sound ones that are defective", 100 * verdicts["defective"] / count, 1
    )
    limits.at_most("per cent that are not checked", 100 * verdicts["not checked"] / count, 5)
    limits.at_least(
        "per cent of the flaws that are found", 100 * np.mean(np.array(overlaps) > 0), 95
    )
    limits.at_least("median intersection over union", np.median(overlaps), 0.6)
    limits.enforce()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
