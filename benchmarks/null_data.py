"""Signals in which nothing is coupled, simulated or real, and the effects that the benchmarks add to them."""

from functools import cache
from pathlib import Path

import numpy as np
import scipy.signal

import xspectral as xs

RATE = 125
STUDY = Path(__file__).resolve().parents[2] / "shared/data/eegmat"


def noise(rng, shape, seconds, condition=1):
    """Independent 10 Hz rhythms of unit variance. The last axis of ``shape`` is the channels."""
    drive = rng.standard_normal((*shape, (seconds + 1) * RATE))
    return scipy.signal.lfilter([1], [1, -1.62, 0.85], drive)[..., RATE:] / 3.93


@cache
def recordings(condition):
    """``(person, channel, time)`` at rest (1) or during arithmetic (2), without the padding."""
    signals = (xs.read(path).values[:19] for path in sorted(STUDY.glob(f"*_{condition}.edf")))
    length = (160 if condition == 1 else 60) * RATE
    values = np.stack([signal[:, :length] for signal in signals if signal.shape[1] > length])
    return (values - values.mean(axis=-1, keepdims=True)) / values.std(axis=-1, keepdims=True)


def people(rng, shape, seconds, condition=1):
    """Real EEG, in which each channel is another person's."""
    values = recordings(condition)
    person = rng.random((*shape[:-1], len(values))).argsort()[..., : shape[-1]]
    channel = rng.integers(values.shape[1], size=shape)
    start = rng.integers(values.shape[2] - seconds * RATE + 1, size=shape)
    return np.lib.stride_tricks.sliding_window_view(values, seconds * RATE, axis=-1)[person, channel, start]


def sources():
    return {"noise": noise, "EEG": people} if STUDY.is_dir() else {"noise": noise}


def linked(values, strength, lag=3):
    """Let the first channel reach the others a few samples later."""
    values[..., 1:, lag:] += strength * values[..., :1, :-lag]
    return values


def coupled(values, strength):
    """Let the first channel's phase at 10 Hz set the amplitude of 35 Hz in the second, through a product."""
    times = np.arange(values.shape[-1]) / RATE
    values[..., 1, :] += strength * (2 + values[..., 0, :]) * np.sin(2 * np.pi * 35 * times)
    return values


def labelled(values, *dims):
    """Each entry of ``session`` is a data set."""
    return xs.from_array(
        values, RATE, ("session", *dims, "channel", "time"), channels=list("xyabcdef"[: values.shape[-2]])
    )
