"""Device drivers, found through the `rtmeg.drivers` entry-point group."""
