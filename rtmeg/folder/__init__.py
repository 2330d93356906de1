"""The run folder: its config, tables and summary, and mending it."""
