"""Runs that begin and end while one stream goes on. See docs/day.md."""
