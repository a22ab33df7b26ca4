"""From amplitudes to keV: the steps that stabilise the gain and find the energy scale from a source's lines."""
