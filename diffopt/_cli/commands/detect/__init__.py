"""Find defects in images of periodic or regular structures.

examples:
  diffopt detect panel.png
  diffopt detect photos/ --output checked/
  diffopt detect photos/ --reference known-good/
  diffopt detect scan.tif --ignore clamps.png --threshold 0.9
  diffopt detect matrix.csv --model regular --json

For each image it writes an overlay (red above 99%, yellow above 90%), the ideal image and the
mask; for the run, report.html, report.json and report.csv. An image has up to 128 megapixels.

exit code: 0 all clean, 1 a defect was found, 2 an image was not checked
"""

import argparse
from pathlib import Path

from diffopt._cli.shared_options import add_output_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="FILE_OR_FOLDER",
        help="PNG, JPEG, BMP, TIFF, WebP, GIF, PGM, NPY or CSV files, or folders of them",
    )
    add_output_folder(parser, "detect", "results")
    parser.add_argument(
        "--ignore",
        type=Path,
        metavar="MASK",
        help="an image of the same size, white at the pixels to leave out",
    )
    parser.add_argument(
        "--threshold",
        type=float,
        default=0.99,
        metavar="P",
        help="the probability above which a pixel is a defect (default: %(default)s)",
    )
    parser.add_argument(
        "--reference",
        type=Path,
        metavar="FOLDER",
        help="images that are known to be sound; a defect then stands out more than theirs do",
    )
    parser.add_argument(
        "--model",
        choices=("periodic", "regular"),
        default="periodic",
        help="regular: a row profile plus a column profile (default: %(default)s)",
    )
    parser.add_argument(
        "--solver",
        choices=("gauss-newton", "r-algorithm"),
        default="gauss-newton",
        help="for the periodic model's fit (default: %(default)s, the faster)",
    )
