"""Neurofeedback: features of the cleaned stream, and protocols that turn one into a reward."""
