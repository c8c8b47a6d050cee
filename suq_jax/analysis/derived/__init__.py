"""Statistics across replications, and what else is read off a study's runs."""
