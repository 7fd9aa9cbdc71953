"""Front doors: they check what the user gave, choose a driver and build the result."""
