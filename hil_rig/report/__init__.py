"""Pages made from records: one offline HTML file each."""
