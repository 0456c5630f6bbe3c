"""Presets: how known exports are recognised and read. Each built-in one is a TOML file in this folder."""
