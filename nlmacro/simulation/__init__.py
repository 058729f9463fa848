"""The one simulation engine under every VAR. Arrays only."""
