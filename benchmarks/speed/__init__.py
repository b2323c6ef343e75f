"""Time and memory beside a bare loop and the peers, as ratios within one run."""
