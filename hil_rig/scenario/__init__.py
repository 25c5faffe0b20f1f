"""What a run is asked to do: settings, customers and events."""
