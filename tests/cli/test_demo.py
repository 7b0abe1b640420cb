import re

import pytest

import xspectral as xs
from tests.helpers import noise


@pytest.mark.slow
def test_the_demo_shows_every_area(command, tmp_path):
    code, output = command("demo", "--out", "shown")
    assert code == 0
    for area in ("recording", "delay", "coherence", "events", "sync", "timescale"):
        assert area in output
        assert (tmp_path / f"shown/{area}.png").read_bytes().startswith(b"\x89PNG")
        assert xs.read(tmp_path / f"shown/{area}.nc").notnull().any()
    true, cleaned, _, fooled = map(float, re.findall(r"([\d.]+) µV²/Hz", output))
    assert cleaned == pytest.approx(true, rel=0.03)
    assert fooled > 5 * true  # The movement adds about 1 µV²/Hz to the mean.
    assert xs.read(tmp_path / "shown/delay.nc").idxmax("lag") == 0.05
    assert xs.read(tmp_path / "shown/timescale.nc").mean() == pytest.approx(0.02, rel=0.1)


def test_info(command, tmp_path):
    xs.save(noise(2, 500, rate=250, channels=["C3", "\x1b[2J"]).spec.bandpass(1, 40), "a.nc")
    code, output = command("info", "a.nc")
    assert code == 0
    for expected in ("channel: 2, time: 500", "250 Hz", r"C3, \x1b[2J", "spec.bandpass(low=1, high=40"):
        assert expected in output
    (tmp_path / "b.csv").write_text("a,b\n1,2\n3,4\n")
    assert "sampling rate is unknown" in command("info", "b.csv")[1]
    code, output = command("info", "a.cn")
    assert code == 2
    assert "Did you mean 'a.nc'" in output
