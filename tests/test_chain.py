"""From CSV files on two clocks, through every area, to netCDF."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr

import xspectral as xs


@pytest.mark.parametrize("chunks", [None, 5000])
def test_two_clocks_to_every_measure(tmp_path, rng, chunks):
    rate, tau, lead = 200, 0.02, 2
    source = scipy.signal.lfilter([1], [1, -np.exp(-1 / (tau * rate))], rng.exponential(size=30_000) - 1)
    follower = np.roll(source, lead) + rng.standard_normal(len(source))
    milliseconds = np.arange(len(source)) * 1000 / rate + 40_000
    starts = np.cumsum(rng.uniform(1.1, 1.5, 100))
    table = np.c_[milliseconds, source, follower]
    np.savetxt(tmp_path / "lfp.csv", table, "%.6f", ";", header="Time (ms);x;y", comments="")
    np.savetxt(tmp_path / "ttl.txt", np.delete(41 + 1.0002 * starts, [4, 50]), "%.4f")
    np.savetxt(
        tmp_path / "rig.tsv", np.c_[starts, np.ones(100)], "%.4f", "\t", header="onset\tcode", comments=""
    )

    marks = xs.read_events(tmp_path / "rig.tsv")
    clock = xs.read_events(tmp_path / "ttl.txt").sync.fit_clock(marks, "shift")
    trials = xs.read(tmp_path / "lfp.csv", chunks=chunks).sync.trials(marks, window=(0, 1), clock=clock)
    results = {
        "coherence": trials.spec.coherence("lagged"),
        "delay": trials.spec.delay().idxmax("lag"),
        "causality": trials.events.causality("gc", order=2).mean("time"),
        "timescale": trials.sel(channel="x").timescale.fit(seed=0).timescale.summary(),
    }
    for name, result in results.items():
        xs.save(result, tmp_path / f"{name}.nc")
        results[name] = xs.read(tmp_path / f"{name}.nc")
        xr.testing.assert_allclose(results[name], result)
    assert results["coherence"].sel(source="x", target="y", freq=15) > 0.4
    assert results["delay"].sel(source="x", target="y") == lead / rate
    assert results["causality"].sel(source="x", target="y") > 10 * results["causality"].sel(
        source="y", target="x"
    )
    assert results["timescale"].sel(stat="mean").item() == pytest.approx(tau, rel=0.1)
