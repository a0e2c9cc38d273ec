"""What works on fitted results, or fits several models at once."""
