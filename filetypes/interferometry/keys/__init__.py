"""Keys that take what astronomers write: names, dates and clock times, and values with units."""
