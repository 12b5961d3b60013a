"""From an equation and the name of a scheme to the formula of one step."""
