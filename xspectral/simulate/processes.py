"""The generative models of the timescale fits, simulated exactly."""

import numpy as np
import xarray as xr

from ..core import checks
from ..core.memory import require_memory
from ..core.seeds import generator, resolve_seed
from ..timescale.kernels.processes import PARAMETERS, fill_epochs, is_possible, terms_of
from .spectral import epoch_shape, simulated


def _process(
    model: str, given: list[float], n_epochs: int, duration: float, rate: float, seed: int | None
) -> xr.DataArray:
    truth = {name: checks.number(name, value) for name, value in zip(PARAMETERS[model], given, strict=True)}
    shape, parameters = epoch_shape(n_epochs, duration, rate), np.array([list(truth.values())])
    if not is_possible(model, parameters, rate)[0]:
        raise ValueError(
            f"{truth} is not possible: 0 < tau < tau2, 0 < freq < Nyquist and 0 <= weight <= 1 must hold."
        )
    require_memory(shape, float, "Simulate fewer or shorter epochs.")
    seed, values = resolve_seed(seed), np.empty((1, *shape))
    fill_epochs(
        *terms_of(model, parameters, rate),
        generator(seed).integers(2**64, size=1, dtype=np.uint64),
        0,
        values,
    )
    return simulated(values.swapaxes(0, 1), rate, None, model, **truth, seed=seed).isel(channel=0, drop=True)


def ou(
    tau: float,
    *,
    n_epochs: int = 100,
    duration: float = 1.0,
    sampling_rate: float = 1000.0,
    seed: int | None = None,
) -> xr.DataArray:
    """Simulate an Ornstein-Uhlenbeck process of variance 1, from a stationary start.

    Parameters
    ----------
    tau : float
        The timescale in seconds.
    n_epochs, duration, sampling_rate
        The number of independent epochs, their seconds, and samples per second.
    seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    xarray.DataArray
        On ``epoch`` and ``time``.
    """
    return _process("ou", [tau], n_epochs, duration, sampling_rate, seed)


def ou_osc(
    tau: float,
    freq: float,
    weight: float,
    *,
    n_epochs: int = 100,
    duration: float = 1.0,
    sampling_rate: float = 1000.0,
    seed: int | None = None,
) -> xr.DataArray:
    """Simulate an Ornstein-Uhlenbeck process plus a sine whose phase is random in each epoch.

    Parameters
    ----------
    tau, n_epochs, duration, sampling_rate, seed
        As in `ou`.
    freq : float
        The sine's frequency in Hz.
    weight : float
        The share of the variance that the process has.

    Returns
    -------
    xarray.DataArray
        On ``epoch`` and ``time``.
    """
    return _process("ou_osc", [tau, freq, weight], n_epochs, duration, sampling_rate, seed)


def ou2(
    tau: float,
    tau2: float,
    weight: float,
    *,
    n_epochs: int = 100,
    duration: float = 1.0,
    sampling_rate: float = 1000.0,
    seed: int | None = None,
) -> xr.DataArray:
    """Simulate the sum of two Ornstein-Uhlenbeck processes.

    Parameters
    ----------
    tau, tau2 : float
        The shorter and the longer timescale in seconds.
    weight : float
        The share of the variance that the faster process has.
    n_epochs, duration, sampling_rate, seed
        As in `ou`.

    Returns
    -------
    xarray.DataArray
        On ``epoch`` and ``time``.
    """
    return _process("ou2", [tau, tau2, weight], n_epochs, duration, sampling_rate, seed)
