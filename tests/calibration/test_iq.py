"""Image and carrier correction, judged by the impaired chain that it must undo."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from testbed.base.errors import InputError
from testbed.dsp.predistorter import Predistorter, correct_iq
from tests.calibration.samples import IMPAIRED, calibration, noise

USABLE = [0, 1, 3]
X = 0.3 * noise(np.random.default_rng(0), 4, 700)


def impair(u, image, offset):
    return u + image[:, None] * u.conj() + offset[:, None]


@pytest.mark.parametrize("method", ["apply", "predistort"])
@pytest.mark.parametrize("options", [{}, {"memory": True, "equaliser": 5}])
def test_the_amplifier_gets_what_the_predistorter_gave(method, options):
    plain, cal = calibration(**options), calibration(**options, **IMPAIRED)
    u, wanted = getattr(cal, method)(X), getattr(plain, method)(X)
    assert_allclose(impair(u, cal.tx_image, cal.tx_carrier)[USABLE], wanted[USABLE], atol=1e-6)
    assert_allclose(u[USABLE], correct_iq(wanted, cal.tx_image, cal.tx_carrier)[USABLE], atol=1e-6)
    assert u[2].tobytes() == bytes(u[2].nbytes)


def test_a_stream_cancels_the_carrier_from_its_first_sample():
    cal = calibration(memory=True, equaliser=5, **IMPAIRED)
    u = cal.stream(int16=True)(np.zeros((4, 20))) @ [1, 1j] / 32768
    assert np.abs(impair(u, cal.tx_image, cal.tx_carrier)[USABLE]).max() < 3e-5
    assert not u[2].any()


def test_a_correction_beyond_full_scale_saturates():
    cal = calibration(predistorters=(Predistorter.unit(1.0),) * 4, **IMPAIRED)
    x = 9 * np.exp(2j * np.pi * np.arange(400) / 400) * np.ones((4, 1))
    exact = correct_iq(
        replace(cal, tx_image=None, tx_carrier=None).apply(x), cal.tx_image, cal.tx_carrier
    )
    assert np.abs(exact.view(float)).max() > 1.01
    assert np.abs(cal.apply(x).view(np.float32)).max() * 32768 <= 32767
    words = cal.stream(int16=True)(x) @ [1, 1j]
    assert np.abs(np.angle(words[USABLE] / exact[USABLE])).max() < 1e-4


@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_captures_lose_their_image_and_dc(dtype):
    cal = calibration(**IMPAIRED)
    y = cal.correct_rx(impair(X, cal.rx_image, cal.rx_dc).astype(dtype))
    assert y.dtype == dtype
    assert_allclose(y, X, atol=1e-6)
    assert_array_equal(calibration().correct_rx(X), X)
    with pytest.raises(InputError, match=r"shape \(4, N\)"):
        cal.correct_rx(X[0])


def test_impossible_terms_are_refused():
    with pytest.raises(InputError, match=r"tx_image must have shape \(4,\)"):
        calibration(tx_image=np.zeros(3))
    for wrong in ({"tx_image": np.ones(4)}, {"tx_carrier": np.full(4, np.nan)}):
        with pytest.raises(InputError, match="magnitude under 1"):
            calibration(**wrong).apply(X)
