"""Event causality against TranCIT."""

import contextlib
import logging
import tempfile

import xspectral as xs

from .harness import best_times, compare, require_agreement

# Importing it starts a log file in the working folder.
with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, contextlib.chdir(scratch):
    from trancit import PipelineOrchestrator, config
    from trancit.causality.rdcs import time_varying_causality
    from trancit.simulation import simulate_ar_event_bootstrap
    from trancit.utils.core import compute_event_statistics
    from trancit.utils.residuals import get_residuals

ORDER, LENGTH, THRESHOLD = 4, 200, 4.0
CAUSAL = {"ref_time": 50, "estim_mode": "OLS", "morder": ORDER, "diag_flag": False, "old_version": False}


def recording(n_events):
    return xs.simulate.transient_events(n_events, strength=5, interval=3.075, seed=0).drop_vars("is_event")


def snapshots(da):
    return da.events.snapshots(da.events.detect(THRESHOLD, min_distance=0.4), window=(-0.2, 0.2), order=ORDER)


def main():
    logging.disable(logging.CRITICAL)
    da = recording(1300)
    cut = snapshots(da)
    stacked = cut.transpose("lag", "channel", "time", "epoch").values.reshape(-1, LENGTH, cut.sizes["epoch"])
    statistics = compute_event_statistics(stacked, ORDER)
    settings = config.PipelineConfig(
        config.PipelineOptions(debiased_stats=False),
        config.DetectionParams(THRESHOLD, "peak", LENGTH, LENGTH // 2),
        config.BicParams(ORDER, tau=1),
        config.CausalParams(ref_time=50),
        config.OutputParams("benchmark"),
    )

    def pipeline(n_jobs):
        with contextlib.redirect_stdout(None):
            return PipelineOrchestrator(settings).run(da.values, da.values[[0, 0]])

    def agree(_, result):
        # Its own snapshots scramble the lags, so its measures are checked on ours.
        require_agreement(cut.sizes["epoch"], result.event_snapshots.shape[2], 0.01)
        theirs = time_varying_causality(stacked, statistics, CAUSAL)
        require_agreement(
            cut.events.causality(["te", "dcs"], pairs=[("x", "y"), ("y", "x")]),
            [theirs["TE"].T, theirs["DCS"].T],
        )

    def ours(signal=da):
        return snapshots(signal).events.causality(["te", "dcs", "rdcs"])

    compare(
        f"detection to rDCS, 2 x {da.sizes['time']:,} samples, {cut.sizes['epoch']} events",
        ours,
        pipeline,
        4,
        agree,
    )

    sizes = {"nvar": 2, "morder": ORDER, "L": LENGTH, "Ntrials": stacked.shape[2]}
    residuals = get_residuals(stacked, statistics)

    def their_draw():
        simulate_ar_event_bootstrap(sizes, stacked, statistics, residuals)
        # Its draws of these events are singular and stop its own fit, so that fit is timed on the data.
        return time_varying_causality(stacked, compute_event_statistics(stacked, ORDER), CAUSAL)

    def our_draws():
        return cut.events.bootstrap(50, seed=0).events.causality(["te", "dcs", "rdcs"]).compute()

    require_agreement(
        our_draws().sel(measure="dcs", source="x", target="y").mean(), their_draw()["DCS"][:, 0].mean(), 0.1
    )
    mine, theirs = best_times(our_draws, their_draw)
    print(
        f"one bootstrap draw with its measures, of 50: {mine / 50 * 1e3:.1f} ms against {theirs * 1e3:,.0f} ms:",
        end=" ",
    )
    print(f"{theirs / mine * 50:.0f}x (floor 100x)")
    longer = recording(13_000)
    short, long = best_times(ours, lambda: ours(longer))
    print(f"ten times the recording: {long / short:.1f}x the time")
