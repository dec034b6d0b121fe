"""The methods of the papers, to be read beside them."""
