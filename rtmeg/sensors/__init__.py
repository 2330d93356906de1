"""The array: channels, roles, coils, geometry and what has been done to it."""
