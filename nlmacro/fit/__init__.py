"""A fitted VAR: `Fit`, its diagnostics and its file."""
