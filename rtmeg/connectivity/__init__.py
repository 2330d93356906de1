"""MVAR models and what derives from them."""
