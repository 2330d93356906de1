"""Results and samples for other programs, over LSL and OSC."""
