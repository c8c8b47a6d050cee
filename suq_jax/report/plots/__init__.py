"""The plots. Importing one of these modules loads matplotlib."""
