"""What a problem is: data and symbols, with no solver and no files."""
