def shed(points):
    """Opens the first 500 homes of diesel-island once g2 is off line."""
    if not points["unit.g2.online"]:
        commands = [name for name in points if name.startswith("breaker.") and name.endswith(".command")]
        return dict.fromkeys(commands[:500], 0)
