"""Time-frequency maps and permutation tests, against MNE and mne-connectivity."""

from pathlib import Path

import mne
import numpy as np

import xspectral as xs

from .coherence import peer
from .harness import best_times, compare, noise, peak_megabytes, require_agreement

EEG = Path(__file__).resolve().parents[2] / "shared/data/eeg/S003R02.edf"


def maps():
    da, freqs = noise(100, 16, 1000, rate=500), np.arange(4.0, 43, 2)

    def theirs(n_jobs):
        return mne.time_frequency.tfr_array_morlet(
            da.values, 500, freqs, freqs / 2, zero_mean=True, output="avg_power", n_jobs=n_jobs
        )

    def agree(ours, power):  # MNE's wavelets have a norm of sqrt(2), and see zeros beyond the ends.
        require_agreement(ours[..., 200:-200] * 500, power[..., 200:-200], 1e-5)

    compare("spectrogram, 100 x 16 x 1000", lambda: da.spec.spectrogram(freqs, freqs / 2), theirs, 10, agree)
    compare(
        "the same as morlet().psd()", lambda: da.spec.morlet(freqs, freqs / 2).spec.psd(), theirs, 1, agree
    )
    large = noise(100, 64, 1000, rate=500)
    beyond = peak_megabytes(lambda: large.spec.spectrogram(freqs, freqs / 2)) - 64 * len(freqs) * 8e-3
    print(f"spectrogram of 100 x 64 x 1000: {beyond:.0f} MB beyond its input and result (limit 150 MB)")


def wavelet_coherence():
    da, freqs, below = noise(100, 16, 500, rate=500), np.arange(12.0, 92, 4), np.tril_indices(16, -1)
    compare(
        "wavelet coherence with step=0.02, 100 x 16 x 500",
        lambda: da.spec.morlet(freqs, step=0.02).spec.coherence(),
        peer(da, "coh", mode="cwt_morlet", cwt_freqs=freqs),
        15,
        lambda ours, theirs: require_agreement(
            ours.values[below][..., 24:27], theirs[below][..., 240:270:10] ** 2
        ),
    )


def clusters():
    values = noise(80, 30, 200, rate=100).values
    values[40:, 10:15, 50:90] += 0.5
    da = xs.from_array(values, 100, ("epoch", "freq", "time")).assign_coords(
        code=("epoch", np.arange(80) // 40)
    )

    def theirs(n_jobs):
        options = {"threshold": 1.990847, "n_permutations": 500, "stat_fun": mne.stats.ttest_ind_no_p}
        return mne.stats.permutation_cluster_test(
            [values[40:], values[:40]], **options, n_jobs=n_jobs, out_type="mask"
        )

    def agree(ours, found):
        require_agreement(ours.t, found[0])
        best = ours.values[found[1][np.argmin(found[2])]]
        require_agreement(best, np.full(len(best), ours.min()))

    compare("contrast, 2 x 40 x 30 x 200", lambda: da.spec.contrast("code", n=499, seed=0), theirs, 12, agree)


def shuffles():
    da = xs.read(EEG) if EEG.exists() else noise(64, 9760, rate=160)
    observed = da.spec.coherence()

    def test():
        return observed.spec.pvalue(da.spec.surrogates(100, "shuffle", seed=0).spec.coherence()).compute()

    one, hundred = best_times(da.spec.coherence, test)
    print(
        f"one shuffle draw with its p-value: {hundred / 100 / one:.2f}x one coherence of {one * 1e3:.0f} ms (limit 1x)"
    )


def main():
    mne.set_log_level("error")
    for part in (maps, wavelet_coherence, clusters, shuffles):
        part()
