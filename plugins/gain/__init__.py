"""The gain as a function of the events' columns, found by making the spectrum sharp."""
