"""From a config to processors, and running them without a clock."""
