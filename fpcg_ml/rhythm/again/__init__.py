"""The learned detector's second hearing of beats that were unclear at first."""
