"""The count filter with each patch's quality as a second hidden state, which drifts."""
