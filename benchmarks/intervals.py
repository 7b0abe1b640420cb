"""How often 95% intervals from a jackknife of 40 epochs hold the truth, in 400 data sets."""

import warnings
from functools import partial

import numpy as np
import xarray as xr

import xspectral as xs

from .false_alarms import PAIR, bicoherence, coherence, cut, granger, in_alpha, modulation
from .null_data import coupled, labelled, linked, noise

N_SETS = 400
KINDS = ("total", "real", "imaginary", "lagged", "instantaneous")
#: For each measure: how to take it, the effect, and two strengths of that.
MEASURES = {
    "power": (in_alpha(lambda epochs: epochs.sel(channel="y").spec.psd()), linked, (0.5,)),
    **{
        f"{kind} coherence, band": (
            in_alpha(partial(coherence, kind=kind)),
            partial(linked, lag=2),
            (0.25, 0.7),
        )
        for kind in KINDS
    },
    "total coherence, 10 Hz": (lambda epochs: coherence(epochs).sel(freq=10), linked, (0.25, 0.7)),
    **{
        f"{kind}, band": (in_alpha(partial(xs.spec.phase_sync, kind=kind, **PAIR)), linked, (0.25, 0.7))
        for kind in ("ppc", "plv", "wpli")
    },
    "bicoherence": (bicoherence, coupled, (0.03, 0.1)),
    "modulation index": (modulation, coupled, (0.03, 0.1)),
    "Granger causality, band": (in_alpha(granger), linked, (0.25, 0.7)),
}


def coverage(measure, add, strength, rng):
    epochs = cut(labelled(add(noise(rng, (N_SETS, 2), 40), strength)))
    truth = 0.0
    if strength:  # With 16,000 further epochs, the bias is negligible.
        others = cut(labelled(add(noise(rng, (N_SETS, 2), 40), strength)))
        truth = measure(xs.combine(dict(enumerate(others.transpose("session", ...))), "epoch")).item()
    lower, upper = measure(epochs).spec.interval(measure(epochs.spec.jackknife())).values
    covered = np.mean((lower <= truth) & (truth <= upper))
    return f"{covered:.1%} at {truth:.2g}" + " MISSED" * int(covered < 0.9)


def mean_over_subjects(rng):
    values = xr.DataArray(rng.gamma(4, size=(N_SETS, 18)) - 4, dims=("session", "subject"))
    for name, draws in (
        ("jackknife", values.spec.jackknife(18, over="subject")),
        ("bootstrap", values.spec.bootstrap(200, over="subject", seed=0)),
    ):
        lower, upper = values.mean("subject").spec.interval(draws.mean("subject")).values
        print(f"| mean of 18 skewed subjects, {name} | {np.mean((lower <= 0) & (upper >= 0)):.1%} at 0 |")


def main():
    warnings.simplefilter("ignore", xs.XspectralWarning)
    rng = np.random.default_rng(0)
    for name, (measure, add, strengths) in MEASURES.items():
        strengths = strengths if name == "power" else (0, *strengths)
        print(
            f"| {name} |",
            ", ".join(coverage(measure, add, strength, rng) for strength in strengths),
            "|",
            flush=True,
        )
    mean_over_subjects(rng)
