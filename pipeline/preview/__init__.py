"""What a study will take, found without running it: for `sdde plan`, and for a notebook."""
