"""The FieldTrip buffer, by which MEGIN and CTF systems stream. See docs/rigs.md."""
