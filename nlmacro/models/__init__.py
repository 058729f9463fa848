"""The models: each a specification, a log-density, a sweep and a one-step law."""
