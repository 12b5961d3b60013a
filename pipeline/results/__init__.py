"""Opens a store, and puts its summary into tables and warnings."""
