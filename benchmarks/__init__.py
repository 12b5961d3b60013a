"""Speed and memory beside baselines: `make bench`. docs/performance.md has the results."""
