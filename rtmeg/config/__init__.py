"""The TOML config: its sections, validation and files."""
