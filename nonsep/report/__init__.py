"""Tables, their renderers for text, CSV, HTML, Markdown and LaTeX, and plots. Nothing here depends on a model."""
