"""Reads what describes a system or a head: geometry, calibration, covariances, forward solutions."""
