"""Microsimulation of wages. `panelbayes.simulation` has the public names."""
