# Total and lagged coherence in two bands.
inputs: data/pair*.nc
chunks: {epoch: 50}
steps:
  - spec.coherence: {kind: [total, lagged]}
  - spec.bands:
      bands: {alpha: [8, 13], beta: [13, 30]}
output: results/{stem}_coherence.nc
figure: results/{stem}_coherence.png
