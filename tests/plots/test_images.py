import dataclasses

import numpy as np

from diffopt.models import regular
from diffopt.plots import images

MATRIX = np.add.outer(*np.random.default_rng(0).random((2, 32)))
MATRIX[5:9, 20:24] += 2


def test_the_overlay_is_red_above_99_and_yellow_above_90():
    probability = np.zeros((32, 32))
    probability[0, :3] = 0.89, 0.91, 0.995
    found = dataclasses.replace(regular.detect(MATRIX), probability=probability)
    grey, yellow, red = images.overlay(MATRIX, found)[0, :3].astype(int)
    assert grey[0] == grey[1] == grey[2]
    assert min(yellow[:2]) > yellow[2] + 100
    assert red[0] > max(red[1:]) + 100


def test_the_figure_boxes_each_defect():
    figure = images.detection(MATRIX, regular.detect(MATRIX))
    (box,) = figure.axes[3].patches
    assert box.get_bbox().contains(21.5, 6.5)


def test_the_regular_figure_shows_the_defect_map():
    shown = images.regular_fit(regular.fit(MATRIX)).axes[2].images[0].get_array()
    np.testing.assert_allclose(shown.sum(), 2 * 16)
