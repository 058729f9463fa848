"""The smooth-transition VAR of Bruns and Piffer."""
