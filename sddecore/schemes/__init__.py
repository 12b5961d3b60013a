"""Turns an equation and the name of a scheme into the formula of one step."""
