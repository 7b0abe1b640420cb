"""ABC against pyABC, and the cost of one simulation."""

import logging
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyabc
import scipy.signal

import xspectral as xs
from xspectral.timescale.kernels.problem import Design, Sampler

from .harness import best_times, on_cores, require_agreement, seconds

RATE, SHAPE = 500, (10, 5000)
EEG = Path(__file__).resolve().parents[2] / "shared/data/eeg/S003R01.edf"


def simulation_cost():
    rng = np.random.default_rng(0)
    for shape, n_lags in ((SHAPE, 600), ((500, 1000), 68)):
        sampler = Sampler(
            Design("ou", "acf", RATE, shape[1]), np.packbits(np.ones(shape, bool), axis=1), n_lags
        )
        one = np.array([[0.3]]), np.ones(1, np.uint64)
        ours, normals = best_times(lambda: sampler(*one), lambda: rng.standard_normal(shape))  # noqa: B023
        print(f"one simulation of {shape} with its ACF: {ours / normals:.2f}x NumPy's normals (limit 1.5x)")


def numpy_loop(decay, kicks):
    for t in range(1, kicks.shape[1]):
        kicks[:, t] += decay * kicks[:, t - 1]
    return kicks


def scipy_filter(decay, kicks):
    return scipy.signal.lfilter([1], [1, -decay], kicks)


def pyabc_fit(da, recursion, n_lags, prior, width):
    """Run pyABC with our summary, distance, prior and population until its posterior is about as narrow."""
    rng = np.random.default_rng(0)

    def acf(rows):
        power = np.abs(np.fft.rfft(rows - rows.mean(axis=1, keepdims=True), 6000)) ** 2
        products = np.fft.irfft(power)[:, :n_lags]
        return {"acf": (products / products[:, :1]).mean(axis=0)[1:]}

    def model(parameters):
        decay, kicks = np.exp(-1 / (np.exp(parameters["log_tau"]) * RATE)), rng.standard_normal(SHAPE)
        kicks[:, 1:] *= np.sqrt(1 - decay**2)
        return acf(recursion(decay, kicks))

    def posterior(history):
        frame, weights = history.get_distribution()
        taus = np.exp(frame["log_tau"].to_numpy())
        mean = weights @ taus
        return mean, np.sqrt(weights @ (taus - mean) ** 2)

    class UntilNarrow(pyabc.ABCSMC):
        def check_terminate(self, t, acceptance_rate):
            return posterior(self.history)[1] <= 1.1 * width or super().check_terminate(t, acceptance_rate)

    np.random.seed(0)  # noqa: NPY002  pyABC draws from the global state.
    bounds = pyabc.Distribution(log_tau=pyabc.RV("uniform", np.log(prior[0]), np.log(prior[1] / prior[0])))
    run = UntilNarrow(
        model,
        bounds,
        lambda a, b: np.sqrt(np.mean((a["acf"] - b["acf"]) ** 2)),
        population_size=100,
        sampler=pyabc.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        run.new(f"sqlite:///{folder}/run.db", acf(da.values))
        history = run.run(max_nr_populations=12, min_acceptance_rate=0.03)
        return (*posterior(history), history.total_nr_simulations)


def against_pyabc():
    da = xs.simulate.ou(0.3, n_epochs=SHAPE[0], duration=SHAPE[1] / RATE, sampling_rate=RATE, seed=0)
    posterior = da.timescale.fit(seed=0)
    mean, sd = posterior.mean().item(), posterior.std().item()
    fit = partial(da.timescale.fit, seed=0)
    one, two = np.min(
        [[best_times(fit, cores=count, rounds=1)[0] for count in (1, 2)] for _ in range(8)], axis=0
    )
    n_lags, n_runs = round(posterior.fitted_to.item() * RATE) + 1, posterior.n_simulations.item()
    print(f"ABC, 10 x 10 s at 500 Hz: {mean:.3f} +- {sd:.3f} s from {n_runs} simulations in {one:.2f} s")
    print(f"  two cores: {one / two:.2f}x one (floor 1.6x)")
    for recursion in (numpy_loop, scipy_filter):
        with on_cores(1):
            began = time.perf_counter()
            their_mean, their_sd, n_runs = pyabc_fit(da, recursion, n_lags, (mean / 10, mean * 10), sd)
            theirs = time.perf_counter() - began
        require_agreement(mean, their_mean, 0.1)
        print(
            f"  pyABC, {recursion.__name__}: {their_mean:.3f} +- {their_sd:.3f} s from {n_runs} simulations",
            end=" ",
        )
        print(f"in {theirs:.1f} s: {theirs / one:.1f}x (floor 10x with plain NumPy)")


def real_eeg():
    if not EEG.exists():
        print("the 64-channel EEG is absent, so it is not fitted")
        return
    epochs, found = xs.read(EEG)[:, :-128].spec.segment(2.0, overlap=0), []
    taken = seconds(lambda: found.append(epochs.timescale.fit(seed=0)))
    rejected = (found[0].timescale.predict(epochs, seed=0).p_value < 0.02).sum().item()
    print(
        f"64 EEG channels on all cores: {taken:.1f} s, {found[0].converged.sum().item()} converged;", end=" "
    )
    print(f"the predictive check rejects a plain OU model in {rejected}")


def main():
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    for part in (simulation_cost, against_pyabc, real_eeg):
        part()
