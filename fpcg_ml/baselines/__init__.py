"""Classical extractors to compare against."""
