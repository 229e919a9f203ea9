import numpy as np
import pytest

import stereojax as sj
from benchmarks.paper.common import student_t_draws

pyplot = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.extras


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_latitude_histogram_meets_the_uniform_law_when_the_projection_fits():
    ax = sj.plots.latitude(student_t_draws(0, (100_000, 8), 8)[None])
    centres, heights = np.transpose([(bar.get_center()[0], bar.get_height()) for bar in ax.patches])
    np.testing.assert_allclose(heights, np.interp(centres, *ax.lines[0].get_data()), atol=0.1)


def test_the_radial_map_shows_the_layers_slope():
    ax = sj.plots.radial_map(sj.Projection(radial=sj.Radial([-9, -8], [3, 3])), 10)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), ax.lines[0].get_ydata() ** 3)


def test_a_cauchy_tail_has_slope_minus_one():
    draws = {"b": student_t_draws(0, (100_000, 2), 1)[None]}
    distances, shares = sj.plots.tail_quantiles(draws, ["b[1]"]).lines[0].get_data()
    assert np.polyfit(np.log(distances[10:35]), np.log(shares[10:35]), 1)[0] == pytest.approx(
        -1, abs=0.1
    )
    with pytest.raises(ValueError, match="names must be rows"):
        sj.plots.tail_quantiles(draws, ["c"])


def test_a_path_lies_on_the_sphere(key):
    kernel = sj.sbps(sj.targets.gaussian(2).logdensity, 0.5)
    ax = sj.plots.sphere_path(sj.skeleton(key, kernel, kernel.init(key, [1, 0]), 10))
    np.testing.assert_allclose(np.linalg.norm(ax.lines[0].get_data_3d(), axis=0), 1)
    with pytest.raises(ValueError, match="two dimensions"):
        sj.plots.sphere_path(np.zeros((5, 3)))
