"""Another simulator, behind a link."""
