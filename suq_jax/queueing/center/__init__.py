"""One stage of service with several skills: a contact center."""
