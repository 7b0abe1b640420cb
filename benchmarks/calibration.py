"""How often 90% intervals hold the truth, on epochs ten timescales long. One count of 100 is +-3 by chance."""

import numpy as np

import xspectral as xs

TAU, N_SETS, N_EPOCHS = 0.02, 100, 50


def main():
    sets = xs.simulate.ou(TAU, n_epochs=N_SETS * N_EPOCHS, duration=10 * TAU, seed=0)
    sets = xs.from_array(sets.values.reshape(N_SETS, N_EPOCHS, -1), 1000, dims=("set", "epoch", "time"))
    print(
        f"a direct fit gives {sets.timescale.acw('tau').mean().item() * 1e3:.1f} ms for a true {TAU * 1e3:g} ms"
    )
    for summary in ("acf", "psd"):
        for method in ("abc", "advi"):
            for share in (0, 0.2):
                da = sets.where(np.random.default_rng(1).random(sets.shape) >= share)
                posterior = da.timescale.fit(method=method, summary=summary, seed=0)
                stats = posterior.timescale.summary(0.9).sel(parameter="tau")
                mean, lower, upper = (stats.sel(stat=name).values for name in ("mean", "lower", "upper"))
                covered = np.sum((lower <= TAU) & (upper >= TAU))
                print(
                    f"{method:4} {summary}, {share:4.0%} missing: {covered} of {N_SETS} cover (82 to 97 wanted),",
                    f"width {np.mean(upper - lower) * 1e3:.1f} ms, mean {mean.mean() * 1e3:.1f} ms,",
                    f"{posterior.converged.sum().item()} converged, {posterior.at_edge.sum().item()} at an edge,",
                    f"{posterior.n_simulations.mean().item():.0f} simulations",
                )
