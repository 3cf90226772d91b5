"""Tables, model files and run folders."""
