"""Text, Markdown, CSV, LaTeX, HTML and figures from results."""
