"""Drivers: they run a method, compiled or on the host, one run or many."""
