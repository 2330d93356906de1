"""Cleaning steps and the chain that runs them."""
