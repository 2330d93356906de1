"""A run folder as MEG-BIDS, written through mne-bids. See docs/export.md."""
