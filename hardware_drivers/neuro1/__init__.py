"""QuSpin's Neuro-1 over TCP. See docs/rigs.md."""
