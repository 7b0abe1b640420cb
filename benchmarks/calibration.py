"""How often 90% intervals hold the truth, on epochs ten timescales long.

By chance, a count of 100 is +-3. Fits that are quick get 400 data sets, which halves that.
"""

import itertools
import warnings
from functools import partial

import numpy as np

import xspectral as xs

TAU, N_EPOCHS = 0.02, 50
RHYTHM = (80, 0.03, 0.3)
#: No unbiased estimate has a narrower 90% interval, in ms.
LIMITS = {"OU": 4.9, "noise": 6.4}
METHODS = {
    "likelihood": {"method": "likelihood"},
    "Whittle": {"method": "likelihood", "freq_range": (5, 400)},
    "ABC": {},
    "ABC, spectrum": {"summary": "psd"},
    "ADVI": {"method": "advi"},
    "ADVI, spectrum": {"method": "advi", "summary": "psd"},
}


def counted(distribution, dispersion, **shape):
    latent, variance = xs.simulate.ou(TAU, **shape), 2 * dispersion + 1
    return xs.simulate.counts(
        latent, 2, variance, distribution=distribution, dispersion=dispersion, seed=shape["seed"]
    )


#: For each term: the signal, the options that fit it, and the truth.
TERMS = {
    "OU": (partial(xs.simulate.ou, TAU), {}, [TAU]),
    "noise": (partial(xs.simulate.ou, TAU, noise=1 / 3), {"noise": True}, [TAU, 1 / 3]),
    "rhythm": (partial(xs.simulate.ou, TAU, rhythms=[RHYTHM]), {"rhythms": 1}, [TAU, *RHYTHM]),
    "two timescales": (partial(xs.simulate.ou2, 0.002, TAU, 0.4), {"model": "ou2"}, [0.002, TAU, 0.4]),
    "sine": (partial(xs.simulate.ou_osc, TAU, 42, 0.7), {"model": "ou_osc"}, [TAU, 42, 0.7]),
    "poisson": (partial(counted, "poisson", 1), {"counts": "poisson"}, [TAU]),
    "gamma": (partial(counted, "gamma", 0.6), {"counts": "gamma"}, [TAU, 0.6]),
    "gaussian": (partial(counted, "gaussian", 0.6), {"counts": "gaussian"}, [TAU, 0.6]),
}


def data_sets(term, n_sets=100, share=0):
    signal = TERMS[term][0](n_epochs=n_sets * N_EPOCHS, duration=10 * TAU, seed=list(TERMS).index(term))
    sets = xs.from_array(signal.values.reshape(n_sets, N_EPOCHS, -1), 1000, dims=("set", "epoch", "time"))
    return sets.where(np.random.default_rng(1).random(sets.shape) >= share)


def coverage(method, term, share):
    _, options, truth = TERMS[term]
    n_sets = 400 if term == "OU" or (term == "noise" and method in ("likelihood", "Whittle")) else 100
    posterior = data_sets(term, n_sets, share).timescale.fit(**options, **METHODS[method], seed=0)
    lower, upper = np.quantile(posterior.values, [0.05, 0.95], axis=-1)
    covered = np.rint(100 * np.mean((lower <= truth) & (upper >= truth), axis=0)).astype(int)
    width = np.nanmean(upper - lower, axis=0)[0] * 1e3
    limit = f" ({width / LIMITS[term]:.2f} of the limit)" if term in LIMITS and not share else ""
    print(
        f"{method}, {term}, {share:.0%} missing: {covered.tolist()} cover, tau is {width:.1f} ms wide{limit},",
        f"{(posterior.p_value < 0.05).mean().item():.0%} rejected, {posterior.converged.mean().item():.0%} converged,",
        f"{posterior.n_simulations.mean().item():.0f} simulations",
        "" if covered.min() >= 82 and covered.max() <= 97 else "MISSED",
        flush=True,
    )


def choices(method, term):
    """Print how often the true model is preferred, between plain OU and OU with this term."""
    right = []
    for truth in ("OU", term):
        sets = data_sets(truth)
        fits = {
            name: sets.timescale.fit(**TERMS[name][1], **METHODS[method], seed=0) for name in ("OU", term)
        }
        right.append((sets.timescale.compare(fits, seed=0).idxmax("model") == truth).sum().item())
    print(
        f"compare, {method}: OU is chosen in {right[0]} of 100 and {term} in {right[1]} (floor 85)",
        flush=True,
    )


def serves(method, term):
    if method in ("likelihood", "Whittle"):
        return term in ("OU", "noise", "rhythm", "two timescales")
    return term == "OU" or "spectrum" not in method


def main():
    warnings.simplefilter("ignore", xs.XspectralWarning)
    direct = data_sets("OU").timescale.acw("tau").mean().item()
    print(f"a direct fit gives {direct * 1e3:.1f} ms for a true {TAU * 1e3:g} ms")
    print("of 100 sets, 82 to 97 should cover each parameter, and at most 10 be rejected at 0.05")
    for method, term, share in itertools.product(METHODS, TERMS, (0, 0.2)):
        if serves(method, term):
            coverage(method, term, share)
    for method, term in itertools.product(("likelihood", "ABC"), ("two timescales", "rhythm")):
        choices(method, term)
