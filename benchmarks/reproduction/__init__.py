"""The experiments of the MultiMap papers, on simulated disks. Every time here is modelled."""
