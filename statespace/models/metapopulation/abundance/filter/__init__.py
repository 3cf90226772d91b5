"""The count filter, with survival in place and with each patch's quality as a hidden state."""
