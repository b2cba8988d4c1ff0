"""One self-contained HTML file that tells a study lead what a run found."""
