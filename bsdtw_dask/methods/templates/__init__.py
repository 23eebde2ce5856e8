"""Templates: the model pulse, the primes, and the ensemble that learns from a signal."""
