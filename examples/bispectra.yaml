# Bicoherence under a Hamming window, averaged over the channels.
inputs: data/pair*.nc
chunks: {epoch: 50}
steps:
  - spec.fft: {window: hamming}
  - spec.bicoherence: {freq1: [1, 40], freq2: [1, 40]}
  - mean: {dim: channel}
output: results/{stem}_bicoherence.nc
figure: results/{stem}_bicoherence.png
