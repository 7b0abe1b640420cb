"""What marks and absent epochs cost, and how that grows with the recording."""

import warnings

import numpy as np

from .harness import best_times, noise

RATE = 250


def recording(minutes, marked=True):
    """An artefact every 10 s, one lost sample in each, and a join every minute."""
    da = noise(8, minutes * 60 * RATE, rate=RATE)
    if not marked:
        return da
    starts = np.arange(3.0, 60 * minutes, 10)
    spans = np.r_[np.c_[starts, starts + 0.8], np.c_[starts + 4, starts + 4.004]]
    return da.events.mark(spans).assign_coords(stretch=("time", np.arange(da.sizes["time"]) // (60 * RATE)))


WORK = {
    "notch and bandpass": lambda da: da.spec.notch(50).spec.bandpass(1, 40),
    "resample": lambda da: da.spec.resample(100),
    "wavelet power": lambda da: da.spec.morlet([10, 20]).spec.psd(over="time"),
    "coherence": lambda da: da.spec.coherence(),
    "coherence, lazily": lambda da: da.chunk(time=50_000).spec.bandpass(1, 40).spec.coherence().compute(),
    "mark": lambda da: da.events.mark(peak_to_peak=20),
    "detection to causality": lambda da: da.events.snapshots(order=2).events.causality(),
    "stationary causality": lambda da: da.events.causality(order=2, stationary=True),
    "surrogates": lambda da: da.spec.surrogates(2, seed=0).compute(),
    "ACF": lambda da: da.timescale.acf(1.0),
}


def main():
    warnings.simplefilter("ignore")
    signals = recording(10, marked=False), recording(10), recording(100)
    print("8 channels; 10 minutes with 120 marks and 9 joins, against none; and ten times all of that")
    for name, work in WORK.items():
        clean, short, long = best_times(*(lambda da=da, work=work: work(da) for da in signals), rounds=2)
        print(
            f"  {name}: {short * 1e3:.0f} ms, {short / clean:.1f}x unmarked; ten times: {long / short:.1f}x"
        )

    whole = noise(200, 64, 500, rate=500)
    lost = np.random.default_rng(0).random((200, 64, 1)) < 0.05
    variants = whole, *(whole.copy(data=np.where(flags, np.nan, whole)) for flags in (lost[:, :1], lost))
    clean, *times = best_times(*(da.spec.coherence for da in variants))
    print(
        "coherence with 5% of the epochs absent: {:.1f}x; other ones in each channel: {:.1f}x".format(
            *np.divide(times, clean)
        )
    )
