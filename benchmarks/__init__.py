"""Speed and memory beside other tools, as ratios in one run. See docs/performance.md."""
