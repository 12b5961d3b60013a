"""A model as people read it: as MathML for a report or a notebook, and as lines of text."""
