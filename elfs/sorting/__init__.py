"""The one sorter, which serves both queries and bulk loading."""
