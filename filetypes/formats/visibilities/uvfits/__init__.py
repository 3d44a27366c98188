"""Writes UVFITS, as AIPS Memo 117 defines it and as CASA, Difmap and others demand it."""
