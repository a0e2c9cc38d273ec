"""What ``fit`` returns: estimates with their tests, summaries and comparisons."""
