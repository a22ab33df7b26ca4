"""The fit of a row of samples: a pulse, the tail of an earlier one, a second pulse, and the test for pairs."""
