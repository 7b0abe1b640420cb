import inspect

import pytest

import xspectral as xs
from tests.helpers import noise
from tests.released import FOLDER
from xspectral.core import kinds

QUESTIONS = {name[3:]: ask for name, ask in inspect.getmembers(kinds) if name.startswith("is_")}
del QUESTIONS["amplitude"], QUESTIONS["undirected"]  # They ask of a unit, and repeat "symmetric".


def kinds_of(da):
    return {name for name, ask in QUESTIONS.items() if ask(da)}


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda da: da, "signal epoched"),
        (lambda da: da.spec.fft(), "complex coefficients fourier spectrum epoched"),
        (lambda da: da.spec.morlet([20], 3), "complex coefficients time_frequency epoched"),
        (lambda da: da.spec.stft(0.2), "complex coefficients fourier time_frequency epoched"),
        (lambda da: da.spec.psd(), "power spectrum"),
        (lambda da: da.spec.csd(), "complex cross_spectrum pairwise symmetric spectrum"),
        (lambda da: da.spec.mean_direction(), "angle spectrum"),
        (lambda da: da.spec.phase_sync("plv"), "pairwise symmetric spectrum"),
        (lambda da: da.spec.phase_sync("dpli"), "pairwise spectrum"),
        (lambda da: da.spec.pac(), "pairwise cross_frequency"),
        (lambda da: da.spec.delay(), "pairwise delay lag_curve"),
        (lambda da: da.timescale.acf(), "lag_curve"),
    ],
)
def test_a_result_is_known_before_and_after_saving(make, expected, tmp_path):
    xs.save(result := make(noise(4, 2, 64)), tmp_path / "a.nc")
    assert kinds_of(result) == kinds_of(xs.read(tmp_path / "a.nc")) == set(expected.split())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("signal", "signal epoched"),
        ("events", "event_list"),
        ("clock", "event_list clock"),
        ("posterior", "posterior"),
    ],
)
def test_released_files_are_known(name, expected):
    assert kinds_of(xs.read(FOLDER / f"format1/{name}.nc")) == set(expected.split())
