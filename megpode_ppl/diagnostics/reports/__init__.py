"""A fit for people to read: its summary, and the HTML report."""
