"""Ten times the trials of an experiment with a wide table, expressions and collecters, in each format."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import xspectral as xs

from .harness import best_times, peak_megabytes

EXPERIMENT = """
readers:
  table:
    class: WideCsvEventReader
    args:
      csv_file: table.csv
      column_config:
        start: {column_selector: [start], numeric: true}
        choice: {column_selector: [start, choice]}
        mouse: {column_selector: [times, x], numeric: true, unpack_lists: true}
    extra_buffers:
      mouse: {transformers: [{class: SparseSignal, args: {sample_frequency: 500}}]}
trials:
  enhancers:
    - {class: ExpressionEnhancer, args: {expression: choice.first() == 'left', value_name: correct}}
    - {class: SignalSmoother, args: {buffer_name: mouse}}
  collecters:
    - {class: SignalNormalizer, args: {buffer_name: mouse}}
    - {class: SessionPercentageCollecter}
"""


def written(folder, n_trials):
    rng, steps = np.random.default_rng(0), np.arange(60) / 60
    rows = (f'{at},left,"{(at + steps).tolist()}","{rng.random(60).tolist()}"\n' for at in range(1, n_trials))
    folder.mkdir()
    (folder / "table.csv").write_text("start,choice,times,x\n" + "".join(rows))
    (folder / "lab.yaml").write_text(EXPERIMENT)
    return folder / "lab.yaml"


def main():
    with tempfile.TemporaryDirectory() as folder:
        files = [written(Path(folder, str(size)), size) for size in (300, 3000)]
        for suffix in ("jsonl", "hdf5", "nc"):
            runs = [partial(xs.experiment.convert, file, Path(folder, f"t.{suffix}")) for file in files]
            (few, many), peaks = best_times(*runs, rounds=1), [peak_megabytes(run) for run in runs]
            print(f".{suffix}: 3,000 trials in {many:.1f} s, {many / few:.1f}x the time of 300;", end=" ")
            print(f"{peaks[1]:.1f} MB against {peaks[0]:.1f} MB")
