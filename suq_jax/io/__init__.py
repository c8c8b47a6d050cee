"""Reading users' tables and saving results."""
