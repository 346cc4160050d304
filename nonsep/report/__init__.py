"""Tables, their renderers, and plots. Nothing here knows a model."""
