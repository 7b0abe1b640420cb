"""Write the simulated recordings that the example recipes read, into data/ beside this file."""

from pathlib import Path

import xspectral as xs

folder = Path(__file__).parent / "data"
for seed in range(3):
    xs.save(xs.simulate.delayed_pair(0.05, shared=1.0, n_epochs=100, seed=seed), folder / f"pair{seed}.nc")
    xs.save(xs.simulate.transient_events(100, strength=5, seed=seed), folder / f"bursts{seed}.nc")
    xs.save(xs.simulate.ou(0.02, n_epochs=100, duration=0.2, seed=seed), folder / f"rest{seed}.nc")
