import base64
import io
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps
from matplotlib.image import imread

from testbed.control.report import Measured, Report, Trace, Views
from testbed.report.chart import SIZE, Axis, Chart, time_axis, value_axis
from testbed.report.drift import drift_charts
from testbed.report.trend import Sample
from testbed.report.views import view_charts


def read_off(chart, shape):
    """The (x, y) that a reader would take from the axes for each point of a shape."""
    left, top = np.array(re.findall(r"[ML](-?\d+) (-?\d+)", shape.path), float).T / SIZE
    x, y = chart.x, chart.y
    return x.low + left * (x.high - x.low), y.high - top * (y.high - y.low)


def shape_of(chart, style):
    (found,) = [shape for shape in chart.shapes if shape.style == style]
    return found


@given(st.lists(st.floats(-300, 300) | st.sampled_from([np.nan, np.inf]), max_size=6))
def test_an_axis_holds_every_finite_value_and_its_ticks_say_where_they_are(values):
    axis = value_axis("", [values], 0.1)
    shares = axis.share([value for value in values if np.isfinite(value)])
    assert ((shares >= 0) & (shares <= 1)).all()
    assert len(axis.ticks) >= 2
    for percent, text in axis.ticks:
        assert 100 * axis.share(float(text.replace("−", "-"))) == pytest.approx(percent, abs=0.01)


@pytest.mark.parametrize("span_s", [0, 7, 490, 600, 86400, 400 * 86400])
def test_a_time_axis_has_a_few_distinct_ticks(span_s):
    texts = [text for _, text in time_axis(1.8e9 + np.array([0, span_s])).ticks]
    assert 2 <= len(set(texts)) == len(texts) <= 4


def test_a_line_breaks_where_nothing_was_measured():
    chart = Chart("", "", Axis("", 0, 4, {}), Axis("", 0, 1, {}))
    chart.line(range(5), [0, 1, np.nan, 0.5, np.inf], "after")
    assert chart.shapes[0].path == "M0 1000h0L250 0M750 500h0"


def test_the_heat_map_has_receivers_down_and_transmitters_across():
    links = [[None, -10.0, -30.0], [-20.0, None, -30.0], [-30.0, -30.0, None]]
    (chart,) = view_charts(
        Report(kind="calibrate", views=Views(sample_rate_hz=4e6, occupancy=0.2, link_db=links))
    )
    pixels = imread(io.BytesIO(base64.b64decode(chart.raster.picture.partition(",")[2])))
    for (rx, tx), share in {(0, 1): 1.0, (1, 0): 0.5, (0, 2): 0.0}.items():
        assert pixels[rx, tx] == pytest.approx(colormaps["viridis"](share), abs=0.01)
    assert (pixels[..., 3].diagonal() == 0).all()
    assert chart.y.share(0) > chart.y.share(2)
    assert (chart.raster.scale.low, chart.raster.scale.high) == (-30, -10)


def test_curves_can_be_read_back_from_their_axes():
    before = Trace(
        amplitude=[0.1, 0.5], gain_db=[0.2, -1], phase_deg=[-1, 3], spectrum_db=[-60, 0, 0, -40]
    )
    after = before.model_copy(update={"gain_db": [0, 0], "phase_deg": [0, 0]})
    views = Views(sample_rate_hz=4e6, occupancy=0.2, before={5: before}, after={5: after})
    gain, phase, spectra = view_charts(Report(kind="calibrate", views=views))
    for chart, x, y in (
        (gain, before.amplitude, before.gain_db),
        (phase, before.amplitude, before.phase_deg),
        (spectra, [-1.5, -0.5, 0.5, 1.5], before.spectrum_db),
    ):
        shape = shape_of(chart, "line before")
        assert shape.antenna == 5
        assert np.allclose(read_off(chart, shape), [x, y], atol=np.ptp(y) / 500)
    assert "MHz" in spectra.x.label


def test_bounds_are_drawn_apart_from_measurements_and_the_array_may_change_size():
    figures = Measured(db=-55, at_floor=True), Measured(db=-41, at_floor=False), None
    samples = [
        Sample(n, "check", 60.0 * n, np.zeros(2 + n), np.full(2 + n, n), np.array([]), figure)
        for n, figure in enumerate(figures)
    ]
    phase, _, errors = drift_charts(samples, limit_db=-30)
    for style, level_db in (("dots bound", -55), ("dots measured", -41), ("line limit", -30)):
        assert read_off(errors, shape_of(errors, style))[1] == pytest.approx(level_db, abs=0.1)
    assert [len(read_off(phase, shape)[0]) for shape in phase.shapes] == [3, 3, 2, 1]
    assert drift_charts(samples[:1]) == []
