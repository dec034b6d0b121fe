"""The seeded trial: random walls, loads and flaws of the instrument, with truths that owe nothing to the estimator."""
