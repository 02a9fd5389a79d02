"""The passes that take a net of operations from the form that was drawn to the one that runs."""
