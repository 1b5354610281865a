"""HTML, and small SVG charts, for the report and for each question's part of it."""
