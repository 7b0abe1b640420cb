import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close, noise


def test_phase_coupling_at_a_fractional_ratio(rng):
    phase = 2 * np.pi * 10 * np.arange(4000) / 200 + np.cumsum(
        0.02 * rng.standard_normal((4, 2, 4000)), axis=-1
    )
    values = np.stack([np.cos(phase[:, 0]), np.cos(2.5 * phase[:, 0]), np.cos(2.5 * phase[:, 1])], axis=1)
    result = (
        xs.from_array(values, 200).spec.morlet([10, 25]).spec.phase_coupling((10, 10), (25, 25), source="ch0")
    )
    assert result.sel(target="ch1") > 0.97
    assert result.sel(target="ch2") < 0.7


def test_couplings_equal_the_formulas():
    tf = noise(3, 2, 200).spec.morlet([6, 10, 25], 4)
    slow, fast = tf.values[:, 1, 1], tf.values[:, 0, 2]
    locking = abs(np.exp(1j * (2.5 * np.unwrap(np.angle(slow)) - np.angle(fast))).mean(axis=1))
    correlation = [np.corrcoef(abs(x) ** 2, abs(y) ** 2)[0, 1] for x, y in zip(slow, fast, strict=True)]
    at = {"source": "ch1", "target": "ch0", "freq1": 10, "freq2": 25}
    assert_close(tf.spec.phase_coupling((6, 10), (10, 25), over=None).sel(at), locking)
    assert_close(tf.spec.amplitude_coupling((6, 10), (10, 25)).sel(at), np.mean(correlation))


def test_what_cannot_be_followed_in_time_is_refused():
    da = noise(3, 2, 200)
    with pytest.raises(ValueError, match="morlet"):
        da.spec.amplitude_coupling((5, 10), (20, 30))
    with pytest.raises(ValueError, match="unwrapped"):
        da.spec.stft(0.5).spec.phase_coupling((6, 10), (20, 30))
