"""What the report and the notebook summary of each kind of result say."""
