"""The models other than IV that have tests by jackknife empirical likelihood."""
