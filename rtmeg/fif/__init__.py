"""The FIF recording that can be appended to, and that outlives a crash."""
