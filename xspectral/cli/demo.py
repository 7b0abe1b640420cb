"""``xspectral demo``: each area on simulated signals, with the truth beside the estimate."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .. import simulate
from ..io import save
from ..io.atomic import atomic_path
from .terminal import table

_FORWARD, _BACKWARD = {"source": "x", "target": "y"}, {"source": "y", "target": "x"}


class _Part(NamedTuple):
    result: xr.DataArray
    #: What was measured, its truth and its estimate.
    rows: list[tuple[str, str, str]]


def _recording(axes: Any) -> _Part:
    (raw, stimuli), sound = (
        simulate.messy_recording(seed=0),
        simulate.messy_recording(faults=False, seed=0)[0],
    )
    marked = raw.assign_coords(bad=raw["channel"] == "T7").events.mark(peak_to_peak=400e-6, margin=0.2)
    clean = marked.spec.pick().spec.notch(50)
    versions = {"without the faults": sound, "cleaned": clean, "as recorded": raw}
    each = [da.sel(channel="O1").spec.psd() for da in versions.values()]
    spectra = xr.concat(each, "kind", coords="minimal", compat="override").assign_coords(kind=[*versions])
    epochs = clean.sel(channel="O1").events.snapshots(stimuli, window=(-0.9, 1.5))
    power = epochs.spec.spectrogram(range(4, 31), 5, step=0.02, over=None).sel(time=slice(-0.4, 1.2))
    effect = power.spec.decibels().spec.contrast("code", seed=0)
    marked.drop_vars("bad").sel(time=slice(3, 9)).spec.plot(style="stack", ax=axes[0])
    spectra.spec.plot(ax=axes[1])
    effect.spec.plot(ax=axes[2])
    axes[0].set_title("hum, a loose T7, a marked movement")
    true, cleaned, fooled = (
        f"{1e12 * value:.3f} µV²/Hz" for value in spectra.sel(freq=slice(30, 45)).mean("freq").values
    )
    drop = effect["difference"].sel(freq=10, time=slice(0.45, 0.75)).mean().item()
    return _Part(
        effect,
        [
            ("gamma power in a messy recording", true, cleaned),
            ("the same without cleaning (fooled)", true, fooled),
            ("alpha after a target", "-6.0 dB", f"{drop:.1f} dB, p = {effect.min().item():.3f}"),
        ],
    )


def _delay(axes: Any) -> _Part:
    signal = simulate.delayed_pair(0.05, shared=1.5, n_epochs=100, seed=0)
    plain, clean = (signal.spec.delay(antisym=flag, max_lag=0.2).sel(_FORWARD) for flag in (False, True))
    for axis, curve, title in zip(
        axes, (plain, clean), ("plain: finds the shared source", "antisym=True"), strict=False
    ):
        curve.spec.plot(ax=axis)
        axis.set_title(title)
    signal.sel(channel="x").spec.bicoherence().spec.plot(ax=axes[2])
    axes[2].set_title("x is skewed, so it has a bispectrum")
    return _Part(
        clean,
        [
            ("delay under a shared source", "50 ms", f"{clean.idxmax('lag').item() * 1e3:.0f} ms"),
            ("the same without antisym (fooled)", "50 ms", f"{plain.idxmax('lag').item() * 1e3:.0f} ms"),
        ],
    )


def _coherence(axes: Any) -> _Part:
    mixed = simulate.delayed_pair(0.0, noise=0.5, n_epochs=200, seed=0)
    coherence = mixed.spec.coherence(["total", "lagged"])
    coherence.sel(_FORWARD).spec.plot(ax=axes[0])
    axes[0].set_title("one source, seen at once by both")
    signal, plane = (
        simulate.coupled_pair(10, 60, seed=0),
        {"freq1": (2, 20), "freq2": (30, 80), "pairs": [("x", "y")]},
    )
    pac = signal.spec.pac(**plane)
    p = pac.spec.pvalue(signal.spec.surrogates(199, "shuffle", seed=0).spec.pac(**plane), "max").compute()
    pac.spec.plot(ax=axes[1])
    p.rename("pvalue").assign_attrs(long_name="corrected p-value").spec.plot(ax=axes[2])
    upper = pac.sel(freq2=slice(55, None))[0]
    peak = upper.isel(upper.argmax(...))
    total, lagged = coherence.sel(_FORWARD).mean("freq").values
    return _Part(
        coherence,
        [
            ("total coherence of a shared source", "0.64", f"{total:.2f}"),
            ("its lagged coherence", "0.00", f"{lagged:.2f}"),
            (
                "phase-amplitude coupling",
                "10 -> 60 Hz",
                f"{peak.freq1.item():g} -> {peak.freq2.item():g} Hz, p = {p.min().item():.3f}",
            ),
        ],
    )


def _events(axes: Any) -> _Part:
    signal = simulate.transient_events(200, strength=5, seed=0)
    events = signal.events.detect(4)
    snapshots = signal.events.snapshots(events, window=(-0.15, 0.1), order=2)
    rdcs = snapshots.events.causality("rdcs", debias=True)
    signal.sel(time=slice(0, 10)).events.plot(events, ax=axes[0])
    snapshots.events.plot(ax=axes[1])
    rdcs.events.plot(draws=snapshots.spec.jackknife().events.causality("rdcs", debias=True), ax=axes[2])
    forward, backward = (rdcs.sel(pair).max().item() for pair in (_FORWARD, _BACKWARD))
    return _Part(
        rdcs,
        [
            ("events", "200", str(events.size)),
            ("who drives (peak rDCS)", "x -> y", f"x -> y {forward:.1f}, y -> x {backward:.1f}"),
        ],
    )


def _sync(axes: Any) -> _Part:
    recording, pulses = simulate.drifting_recording(offset=3.2, drift_ppm=2000, seed=0)
    clock = recording.sync.edges(channel="sync").sync.fit_clock(pulses)
    trials = recording.sel(channel="response").sync.trials(pulses, window=(-0.1, 0.3), clock=clock)
    clock.sync.plot(ax=axes[:2])
    trials.sync.plot(ax=axes[2])
    mean = trials.mean("epoch").sel(time=slice(0.04, 0.16))
    return _Part(
        trials,
        [
            ("clock offset", "3.200 s", f"{clock.attrs['offset']:.3f} s"),
            ("clock drift", "2000 ppm", f"{clock.attrs['drift_ppm']:.0f} ppm"),
            ("response latency", "100 ms", f"{np.average(mean['time'], weights=mean) * 1e3:.0f} ms"),
        ],
    )


def _timescale(axes: Any) -> _Part:
    signal = simulate.ou(0.02, n_epochs=300, duration=0.2, seed=0)
    posterior = signal.timescale.fit(seed=0)
    signal.timescale.plot(ax=axes[0])
    posterior.timescale.plot(ax=axes[1])
    posterior.timescale.plot(signal, ax=axes[2])
    best, lower, upper = (
        posterior.timescale.summary().sel(parameter="tau", stat=["map", "lower", "upper"]).values * 1e3
    )
    return _Part(
        posterior,
        [
            ("timescale by ABC", "20 ms", f"{best:.1f} ms ({lower:.1f} to {upper:.1f})"),
            (
                "the same by a direct fit (biased)",
                "20 ms",
                f"{signal.timescale.acw('tau').item() * 1e3:.1f} ms",
            ),
        ],
    )


_PARTS: dict[str, Callable[[Any], _Part]] = {
    "recording": _recording,
    "delay": _delay,
    "coherence": _coherence,
    "events": _events,
    "sync": _sync,
    "timescale": _timescale,
}


def run_demo(folder: Path) -> None:
    """Write a figure and a netCDF file for each area, and print the table."""
    rows = [("area", "quantity", "truth", "estimate")]
    for name, part in _PARTS.items():
        figure = Figure(figsize=(14, 3.8), layout="constrained")
        result, found = part(figure.subplots(1, 3))
        save(result, folder / f"{name}.nc")
        with atomic_path(folder / f"{name}.png") as temporary:
            figure.savefig(temporary, format="png", dpi=110)
        rows += [(name, *row) for row in found]
    print(f"{table(rows)}\n\nFigures and netCDF files are in {folder}.")
