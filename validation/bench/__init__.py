"""Speed beside the peers, in one run. See docs/benchmarks.md."""
