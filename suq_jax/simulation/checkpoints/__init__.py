"""Studies on disk, so that an interrupted one resumes."""
