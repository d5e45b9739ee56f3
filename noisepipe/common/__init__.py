"""What every layer uses: errors, results, locations, and care for text."""
