"""The `bandflow` command line."""
