"""Every public stage, as a call on a signal. A stage that is missing here fails a test."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.stats
import xarray as xr

import xspectral as xs
from xspectral.spec.kernels.cross import COHERENCE_KINDS, SYNC_KINDS


@dataclass(frozen=True)
class Case:
    stage: str
    call: Callable
    variant: str = ""
    #: The result scales with this power of the data; None if it does not scale.
    power: int | None = 0
    #: Whether the input has no epoch dim.
    continuous: bool = False
    #: Whether the call passes on source=, target= and pairs=.
    pairwise: bool = False
    #: A transform keeps a flat channel flat, and a NaN local; a measure makes both NaN.
    transform: bool = False
    #: The size of the result depends on the values, so it is computed at the call.
    eager: bool = False
    #: Other dims would make the result ragged.
    ragged: bool = False
    #: Each entry of another dim gets its own random numbers.
    random: bool = False
    #: One model holds all channels, and leaves out the bad ones.
    joint: bool = False
    #: NaN are missing samples, which it works around.
    takes_nan: bool = False
    #: It makes each channel depend on the others, which is its purpose.
    mixes: bool = False
    #: It takes only some channels, or renames them.
    selects: bool = False
    #: Its channels or its pairs are new ones, without the coordinates of the old.
    renames: bool = False
    #: It needs no even time axis.
    any_time: bool = False
    tolerance: float = 1e-9
    #: What float32 times may change: for a clock, a microsecond moves the interpolation.
    time_tolerance: float = 1e-6

    @property
    def id(self):
        return f"{self.stage}[{self.variant}]" if self.variant else self.stage


def case(area, name, *args, before=lambda da: da, variant="", **traits):
    options = traits.pop("options", {})

    def call(da, **selection):
        return getattr(getattr(before(da), area), name)(*args, **options, **selection)

    return Case(f"{area}.{name}", call, variant or ",".join(map(str, options.values())), **traits)


NARROW = scipy.stats.uniform(0.005, 0.02)
spec, events = partial(case, "spec"), partial(case, "events")


timescale = partial(case, "timescale", takes_nan=True)


def quick_fit(da, **options):
    return da.timescale.fit(seed=0, population=10, budget=50, n_draws=20, **options)


def by_likelihood(da, **options):
    return da.timescale.fit(method="likelihood", seed=0, n_draws=20, **options)


def compared(fit):
    return lambda da: da.timescale.compare(
        {"wide": fit(da), "narrow": fit(da, prior={"tau": NARROW})}, seed=0
    )


def wavelets(da):
    return da.spec.morlet([10, 20, 30], 3)


def wavelet_power(da):
    return wavelets(da).spec.psd()


def in_tasks(da):
    number = np.arange(da.sizes["epoch"])
    return da.assign_coords(task=("epoch", np.where(number < 10, number % 2, np.nan)))


def located(da):
    names = ["Cz", "O1", "Fp2", "T7", "P4", "F3"][: da.sizes["channel"]]
    return da.assign_coords(channel=names).spec.locate().assign_coords(channel=da.channel.values)


def between_groups(da):
    groups = {"a": ["a", "b"], "c": da.channel.values[2:]}
    return da.spec.multivariate_coherence(groups, ["mim", "mic", "cacoh", "total", "real", "lagged"])


def projected(da):
    labels = da.channel.values[:3]
    weights = xr.DataArray(np.eye(3) + np.eye(3, k=1), coords={"component": labels, "channel": labels})
    return da.spec.project(weights)


def snapshots(da):
    times = da.time.values[np.arange(20, 1480, 25)]
    return da.events.snapshots(times, window=(-0.1, 0.1), order=2)


def marked(da):
    return da.events.mark([da.time.values[[200, 260]]], margin=0.1)


def pulses(da):
    return da.sync.edges(0.5 * float(da[{"channel": 0}].std()), channel="a")


def clock(da, model):
    """A clock through some of the signal's own stamps, so that it has their kind."""
    da.spec.segment()  # Refuses a broken time axis, of which no clock can be made.
    samples = np.array([100, 330, 480, 790, 900, 1210, 1400])
    paused = float(da.time[-1]) - 14.99 if "stretch" in da.coords else 0
    reference = (samples + 100 * paused * (samples > 700)) / 100.5 - 0.313 + 0.001 * np.sin(samples)
    return xs.event_list(da.time.values[samples]).sync.fit_clock(reference, model)


def trials(model):
    def call(da):
        return da.sync.trials([0.1, 2.0, 2.5, 7.77, 12.0], wrt=[2.2, 8.0], clock=clock(da, model))

    return Case("sync.trials", call, model, continuous=True, tolerance=1e-8, time_tolerance=1e-3, **LINEAR)


def aligned(model):
    def call(da):
        return da.sync.align(clock(da, model))

    return Case("sync.align", call, model, continuous=True, tolerance=1e-8, time_tolerance=1e-3, **LINEAR)


def p_of_coherence(correction):
    def call(da):
        null = da.spec.surrogates(5, "shift", seed=1).spec.coherence()
        return da.spec.coherence().spec.pvalue(null, correction)

    return Case("spec.pvalue", call, str(correction), random=True)


LINEAR = {"power": 1, "transform": True}
PAIRS = {"pairwise": True}
MEASURES = ["dcs", "rdcs", "te", "gc"]
NORMS = ("threenorm", "mean_product", "power")
PLANE = {"freq1": (5, 20), "freq2": (10, 40)}

CASES = [
    spec("segment", 1.0, continuous=True, **LINEAR),
    spec("bandpass", 10, 30, **LINEAR),
    spec("bandpass", 10, 30, variant="long", continuous=True, tolerance=1e-8, **LINEAR),
    spec("notch", 20, **LINEAR),
    spec("notch", 20, options={"width": 4}, continuous=True, tolerance=1e-8, **LINEAR),
    spec("pick", any_time=True, selects=True, **LINEAR),
    *(spec("rereference", options={"to": to}, mixes=True, **LINEAR) for to in ("average", "median")),
    spec("rereference", options={"to": ["a", "c"]}, continuous=True, mixes=True, **LINEAR),
    spec("rereference", options={"to": "bipolar"}, mixes=True, selects=True, **LINEAR),
    Case("events.mark", marked, continuous=True, **LINEAR),
    Case(
        "sync.regrid",
        lambda da: da.sync.regrid(130),
        continuous=True,
        any_time=True,
        time_tolerance=1e-3,
        **LINEAR,
    ),
    spec("resample", 40, continuous=True, **LINEAR),
    spec("hilbert", **LINEAR),
    spec("fft", **LINEAR),
    spec("fft", options={"window": "riesz", "n_fft": 101, "detrend": "linear"}, **LINEAR),
    spec("multitaper", 8, **LINEAR),
    spec("filterbank", [15, 30], options={"bandwidth": 10}, continuous=True, **LINEAR),
    spec("morlet", [10, 20], 4, continuous=True, **LINEAR),
    spec("stft", 0.2, **LINEAR),
    spec("psd", power=2),
    spec("psd", variant="continuous", continuous=True, power=2),
    spec(
        "coherence", before=wavelets, options={"over": "time"}, variant="continuous", continuous=True, **PAIRS
    ),
    spec("psd", options={"over": None}, power=2),
    spec("psd", before=wavelets, options={"over": "time"}, power=2),
    spec("csd", power=2, **PAIRS),
    spec("csd", options={"phase_only": True}, **PAIRS),
    spec("coherency", **PAIRS),
    spec("coherence", list(COHERENCE_KINDS), **PAIRS),
    spec("coherence", options={"kind": "lagged", "phase_only": True, "weights": list(range(10))}, **PAIRS),
    spec("coherence", before=lambda da: da.spec.multitaper(8), variant="tapers", **PAIRS),
    spec("coherence", before=wavelets, variant="wavelets", **PAIRS),
    spec("coherence", before=wavelets, options={"over": ("epoch", "time")}, **PAIRS),
    spec("coherence", before=lambda da: da.spec.csd(), variant="stored", **PAIRS),
    spec("phase_sync", list(SYNC_KINDS), **PAIRS),
    spec("measure", lambda x: (abs(x) ** 4, abs(x) ** 2), lambda fourth, power: fourth / power**2),
    spec("measure", lambda x, y: abs(x - y) / (abs(x) + abs(y)), options={"pairwise": True}, **PAIRS),
    spec("phase_slope", (10, 30), **PAIRS),
    spec("mean_amplitude", before=wavelets, power=1),
    spec("concentration", before=wavelets, options={"phase_only": True}),
    spec("mean_direction", before=wavelets),
    spec("comodulation", before=wavelets, **PAIRS),
    spec("bispectrum", power=3),
    spec("bispectrum", before=wavelets, options={"norm": "threenorm"}),
    *(spec("bicoherence", options={"norm": norm}) for norm in NORMS),
    spec("pac", options={**PLANE, "norm": None}, power=3, **PAIRS),
    *(spec("pac", options={**PLANE, "norm": norm, "antisym": True}, **PAIRS) for norm in NORMS),
    spec("phase_coupling", (10, 10), (20, 30), before=wavelets, **PAIRS),
    spec("amplitude_coupling", (10, 20), (20, 30), before=wavelets, **PAIRS),
    spec("phase_coupling", (10, 10), (20, 30), before=wavelets, variant="continuous", continuous=True),
    spec("amplitude_coupling", (10, 20), (20, 30), before=wavelets, variant="continuous", continuous=True),
    spec("surrogates", 2, options={"seed": 1}, variant="continuous", continuous=True, random=True, **LINEAR),
    spec("delay", **PAIRS),
    spec("delay", [1, 2, 3, 4], options={"antisym": True, "max_lag": 0.2}, **PAIRS),
    spec("delay", [2, 4], options={"bands": {"low": (0, 20), "high": (15, 50)}}, variant="bands", **PAIRS),
    spec("delay", options={"antisym": [False, True], "max_lag": 0.1}, **PAIRS),
    spec("pac", options={**PLANE, "antisym": [True, False]}, **PAIRS),
    spec("delay", [1, 3], options={"antisym": True, "bands": {"all": (5, 45)}}, variant="matched", **PAIRS),
    spec("cross_correlation", 0.1, **PAIRS),
    *(
        spec("cross_correlation", options={"weighting": how, "band": (5, 40)}, **PAIRS)
        for how in ("phase", "imaginary")
    ),
    spec("cross_correlation", 0.5, variant="continuous", continuous=True, **PAIRS),
    spec("peak", before=lambda da: da.spec.psd(), options={"within": (5, 45)}, tolerance=1e-7),
    spec("peak", before=lambda da: da.spec.delay(bands={"all": (5, 45)}), variant="delay", tolerance=1e-7),
    spec("partial_coherence", joint=True, **PAIRS),
    spec("envelope_correlation", before=wavelets, **PAIRS),
    spec("envelope_correlation", False, before=wavelets, variant="continuous", continuous=True, **PAIRS),
    spec("bandpass", 5, 30, options={"design": "fir"}, variant="fir", continuous=True, **LINEAR),
    events("bursts", 2, continuous=True, eager=True, ragged=True),
    events("detect", 2, options={"polarity": "negative"}, continuous=True, eager=True, ragged=True),
    spec("granger", **PAIRS),
    spec("granger", options={"time_reversed": True}, continuous=True, **PAIRS),
    spec("granger", before=lambda da: da.spec.csd(), variant="stored", **PAIRS),
    spec("granger", True, variant="conditional", joint=True, tolerance=1e-7, **PAIRS),
    spec("directed_coherence", ["gpdc", "pdc", "dtf"], joint=True, **PAIRS),
    Case("spec.multivariate_coherence", between_groups, mixes=True, renames=True, tolerance=1e-7),
    spec("modulation_index", [8, 10], [30, 38], ["tort", "mvl"], options={"phase_width": 8}),
    spec(
        "modulation_index",
        [5],
        [30],
        variant="continuous",
        continuous=True,
        takes_nan=True,
        time_tolerance=1e-2,
    ),
    spec("amplitude_by_phase", (6, 14), (25, 45), power=1),
    spec("spatial_filters", (18, 24), (12, 30), joint=True, eager=True, tolerance=1e-7),
    Case("spec.project", projected, continuous=True, mixes=True, renames=True, any_time=True, **LINEAR),
    spec("bands", {"alpha": (8, 13)}, before=lambda da: da.spec.psd(), power=2),
    spec("bands", 10, before=lambda da: da.spec.coherence(), variant="width"),
    spec("decibels", before=lambda da: da.spec.psd(), power=None),
    spec("baseline", (0, 0.2), **LINEAR),
    *(spec("baseline", (0, 0.2), options={"mode": mode}, before=wavelet_power) for mode in ("db", "zscore")),
    spec("morlet", [10, 20], 4, options={"step": 0.05}, continuous=True, **LINEAR),
    spec("slepian_wavelets", [10, 20], 4, options={"step": 0.05}, continuous=True, **LINEAR),
    spec("fft", options={"freqs": [3.3, 10, 41.5]}, **LINEAR),
    *(
        spec("spectrogram", [10, 20], 5, options={"kind": kind}, power=2, tolerance=1e-5)
        for kind in ("power", "induced")
    ),
    spec("spectrogram", [10, 20], 5, options={"kind": "itc", "step": 0.03}),
    spec("spectrogram", [10, 20], 5, options={"over": None, "step": 0.02}, power=2),
    *(
        spec("contrast", options={"n": 49, "seed": 0, "correction": how}, joint=True, any_time=True)
        for how in ("cluster", "max")
    ),
    Case("spec.split", lambda da: in_tasks(da).spec.psd(over=None).spec.split("task"), power=2),
    Case(
        "spec.permutations",
        lambda da: in_tasks(da).spec.psd(over=None).spec.permutations(3, "task", seed=0),
        power=2,
        random=True,
    ),
    Case("spec.locate", located, any_time=True, **LINEAR),
    spec("smooth", "blackman", before=lambda da: da.spec.csd(), power=2),
    *(
        spec("surrogates", 3, options={"method": method, "seed": 1}, random=True, **LINEAR)
        for method in ("phase", "shuffle", "shift", "rotate")
    ),
    spec("bootstrap", 3, options={"seed": 1}, random=True, **LINEAR),
    spec("jackknife", 3, transform=True, power=1),
    Case(
        "spec.equalize",
        lambda da: in_tasks(da).spec.equalize("task", n=3),
        mixes=True,
        any_time=True,
        **LINEAR,
    ),
    *map(p_of_coherence, (None, "max", "fdr", "cluster", "tfce", "network")),
    spec(
        "pvalue",
        before=lambda da: da.spec.equalize().spec.coherence(["total", "lagged"]),
        variant="closed form",
    ),
    Case("spec.interval", lambda da: da.spec.psd().spec.interval(da.spec.jackknife(5).spec.psd()), power=2),
    Case(
        "spec.regress", lambda da: in_tasks(da).spec.regress("task", n=49, seed=0), joint=True, any_time=True
    ),
    events("detect", 2, continuous=True, eager=True, ragged=True),
    events(
        "detect",
        1,
        options={"align": "pooled", "shrink": True, "seed": 0, "align_on": "c"},
        continuous=True,
        eager=True,
        ragged=True,
    ),
    events(
        "detect", 1, options={"robust": True, "min_duration": 0.02}, continuous=True, eager=True, ragged=True
    ),
    Case("events.snapshots", snapshots, continuous=True, **LINEAR),
    events("reject", before=snapshots, continuous=True, eager=True, **LINEAR),
    events("bic", before=snapshots, continuous=True, joint=True, power=None),
    events("check_var", 1, joint=True),
    events("check_var", before=snapshots, continuous=True, joint=True),
    events("check_var", 2, options={"stationary": True}, continuous=True, joint=True),
    events("causality", ["dcs", "rdcs"], options={"order": 2, "diagonal": True}, **PAIRS),
    events("causality", MEASURES, options={"order": 2, "debias": True}, variant="debiased", **PAIRS),
    events("surrogates", 2, "a", 2, options={"seed": 0}, continuous=True, mixes=True, random=True, **LINEAR),
    events("fit_var", 1, joint=True, **PAIRS),
    events("fit_var", 2, options={"stationary": True}, joint=True),
    events("causality", MEASURES, before=snapshots, continuous=True, **PAIRS),
    events("causality", MEASURES, options={"order": 2, "stationary": True}, **PAIRS),
    events("causality", "gc", options={"order": 3, "stationary": True}, continuous=True, **PAIRS),
    events(
        "causality",
        MEASURES,
        before=snapshots,
        options={"conditional": True},
        continuous=True,
        joint=True,
        **PAIRS,
    ),
    Case(
        "events.counts",
        lambda da: pulses(da).events.counts(0.12345),
        continuous=True,
        eager=True,
        ragged=True,
    ),
    Case("sync.edges", pulses, continuous=True, eager=True, ragged=True),
    Case(
        "sync.fit_clock",
        lambda da: pulses(da).sync.fit_clock(pulses(da)[3:]),
        continuous=True,
        eager=True,
        ragged=True,
    ),
    *(make(model) for make in (trials, aligned) for model in ("shift", "linear", "piecewise")),
    timescale("acf"),
    timescale("acf", 0.2, options={"missing": "conservative", "over": None}),
    timescale("spectrum", power=2),
    timescale("acf", 0.2, variant="continuous", continuous=True),
    timescale("acw", ["acw0", "acw50", "acweuler", "auc", "tau", "knee"], continuous=True, tolerance=1e-5),
    Case("timescale.fit", quick_fit, takes_nan=True, random=True),
    Case(
        "timescale.fit", partial(quick_fit, summary="psd", history=True), "psd", takes_nan=True, random=True
    ),
    *(
        Case("timescale.fit", partial(by_likelihood, **options), name, takes_nan=True, tolerance=1e-5)
        for name, options in {"exact": {}, "Whittle": {"freq_range": (2, 40)}}.items()
    ),
    Case("timescale.fit", by_likelihood, "continuous exact", continuous=True, takes_nan=True, tolerance=1e-5),
    Case("timescale.compare", compared(by_likelihood), "evidence", takes_nan=True, tolerance=1e-5),
    timescale(
        "spectral_fit",
        options={"max_peaks": 0},
        continuous=True,
        power=None,
        tolerance=1e-4,
        time_tolerance=1e-4,
    ),
    timescale("summary", before=quick_fit, random=True),
    Case(
        "timescale.predict",
        lambda da: quick_fit(da).timescale.predict(da, 5, seed=0),
        takes_nan=True,
        random=True,
    ),
    events(
        "bootstrap",
        3,
        before=snapshots,
        options={"seed": 0},
        continuous=True,
        joint=True,
        random=True,
        power=1,
    ),
]
