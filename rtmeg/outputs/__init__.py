"""Results, samples and pulses for other programs and devices, over LSL, OSC and a serial line."""
