"""Where the signal comes from: noise models and inverse solutions."""
