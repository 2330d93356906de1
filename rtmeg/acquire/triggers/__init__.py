"""Reads trigger lines, for files and rigs alike. See docs/triggers.md."""
