# Detect on one filtered channel, then cut the raw signal and ask who drives whom.
inputs: data/bursts*.nc
chunks: {time: 20000}
steps:
  - sel: {channel: x}
  - spec.bandpass: {low: 25, high: 60}
  - events.detect: {threshold: 4}
    as: bursts
  - events.snapshots: {events: {use: bursts}, window: [-0.15, 0.1], order: 2}
    from: input
  - events.causality: {measure: rdcs}
output: results/{stem}_rdcs.nc
figure: results/{stem}_rdcs.png
