"""Speed and memory beside the peers. Run `python -m benchmarks [name ...]` on an idle machine."""
