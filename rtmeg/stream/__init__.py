"""What flows between processors: blocks, events, results and windows."""
