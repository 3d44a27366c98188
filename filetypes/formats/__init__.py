"""Readers for the formats that data arrives in."""
