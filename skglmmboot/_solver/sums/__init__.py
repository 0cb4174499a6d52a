"""Sums over the data, by rows or by cells, behind one ``Kernel``."""
