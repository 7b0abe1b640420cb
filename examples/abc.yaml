# The posterior of the timescale, by ABC.
inputs: data/rest*.nc
chunks: {epoch: 50}
steps:
  - timescale.fit:
      model: ou
      prior: {tau: {loguniform: [0.001, 0.5]}}
      seed: 0
output: results/{stem}_posterior.nc
figure: results/{stem}_posterior.png
