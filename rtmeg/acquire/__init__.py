"""From what a device or a replay gives to numbered blocks with their events."""
