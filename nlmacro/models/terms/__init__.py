"""The terms whose sum is the mean of a VAR."""
