"""Results and what reads them: statistics, tables and files. Nothing here runs a search."""
