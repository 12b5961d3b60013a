"""Plans the passes of a simulation, compiles them and runs them."""
