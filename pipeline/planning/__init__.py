"""What a case will store, and what it will cost."""
