"""The models of the errors of a VAR."""
