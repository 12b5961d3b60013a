"""From the settings of a simulation to the times at which it works."""
