"""Questions put to a phenology fit: this year's flight, new captures, and what eggs depend on."""
