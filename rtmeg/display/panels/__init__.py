"""The window's panels, one to a module. Each reads a `RunState` and draws."""
