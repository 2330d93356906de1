"""Devices on serial ports: QuSpin's QZFM and QTFM, and any that a config describes.

See docs/rigs.md.
"""
