"""The linear algebra under every estimate. The dense solver takes any problem; the others are fast for one kind."""
