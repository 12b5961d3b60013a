"""`sdde report`: a store as one web page, with its figures and tables as files."""
