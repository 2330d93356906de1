"""The imaging methods. They see whitened lead fields, (sources, axes, rank), and whitened samples."""
