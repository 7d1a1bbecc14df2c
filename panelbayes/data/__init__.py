"""Reading, validation, formulas and bundled examples."""
