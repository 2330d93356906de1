"""The main loop of each kind of stage process."""
