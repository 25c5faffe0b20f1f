"""The paper's five studies. Each is a list of seeded, independent tasks and a page."""
