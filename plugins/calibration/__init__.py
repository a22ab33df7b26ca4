"""From amplitudes to keV: gain stabilisation, and the energy scale from a source's lines."""
