"""The fit of a row of samples: its pulse, the tail beneath it, a second pulse, and the test for pairs."""
