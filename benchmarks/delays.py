"""How often each estimator finds a delay of 5 to 100 ms to within a sample, and whether it says when it does not."""

import warnings

import numpy as np

import xspectral as xs

PAIR = {"pairs": [("x", "y")]}
BANDS = {"beta": (13, 30), "gamma": (30, 60), "broad": (4, 45)}
DELAYS = np.arange(1, 21) / 200
#: The SD of each channel's own noise, and that of a skewed source which both share.
CONDITIONS = ((0.1, 0), (1, 0), (2.5, 0), (0.1, 0.5), (0.5, 1.5))


def bispectral(antisym):
    return lambda epochs, band: epochs.spec.delay(antisym=antisym, bands={"band": band}, max_lag=0.2, **PAIR)


def correlated(weighting):
    return lambda epochs, band: epochs.spec.cross_correlation(0.2, weighting=weighting, band=band, **PAIR)


ESTIMATORS = {
    "delay": bispectral(False),
    "delay, antisym": bispectral(True),
    "cross-correlation, phase": correlated("phase"),
    "cross-correlation, imaginary": correlated("imaginary"),
}


def data_sets(noise, shared, n_epochs=200, repeats=2):
    parts = {
        number: xs.simulate.delayed_pair(delay, noise=noise, shared=shared, n_epochs=n_epochs, seed=number)
        for number, delay in enumerate(np.repeat(DELAYS, repeats))
    }
    return xs.combine(parts, "session"), np.repeat(DELAYS, repeats)


def sweep():
    print(
        "Of 120 estimates: right, clear, and wrong although clear. | noise, shared |", " | ".join(ESTIMATORS)
    )
    for noise, shared in CONDITIONS:
        epochs, truth = data_sets(noise, shared)
        cells = []
        for estimator in ESTIMATORS.values():
            found = [estimator(epochs, band).spec.peak().squeeze() for band in BANDS.values()]
            is_right = np.array([abs(peak.values - truth) <= 0.005 for peak in found])
            is_clear = np.array([peak.clear.values for peak in found])
            by_band = "/".join(f"{share:.0%}" for share in is_right.mean(axis=1))
            cells.append(f"{is_right.sum()}, {is_clear.sum()}, {(is_clear & ~is_right).sum()} ({by_band})")
        print(f"| {noise}, {shared} |", " | ".join(cells), "|", flush=True)


def coverage():
    epochs, truth = data_sets(0.5, 0, n_epochs=60, repeats=10)
    for name, estimator in ESTIMATORS.items():
        cells = []
        for band in ((4, 96), *BANDS.values()):
            estimate, draws = (
                estimator(item, band).spec.peak() for item in (epochs, epochs.spec.jackknife())
            )
            lower, upper = estimate.spec.interval(draws).squeeze().values
            cells.append(f"{np.mean((lower <= truth) & (truth <= upper)):.0%} in {band[0]}-{band[1]} Hz")
        print(f"{name}: the 95% interval covers", ", ".join(cells), flush=True)


def main():
    warnings.simplefilter("ignore", xs.XspectralWarning)
    sweep()
    coverage()
