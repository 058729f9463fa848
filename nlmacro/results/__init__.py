"""What all results share: tables of draws, Monte Carlo errors, units, and checks of arguments."""
