"""Reads recordings, in others' formats and in our own."""
