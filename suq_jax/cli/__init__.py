"""The `suq` command: parse, call, print."""
