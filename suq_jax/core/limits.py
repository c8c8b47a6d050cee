"""The most that each size may be, by the name of its argument. `check_count` refuses more, before any is allocated.

The limits lie far above any sensible use. They are there to stop a slip of the finger from filling the memory.
A number that only caps or selects, such as `max_replications` or `window`, costs nothing and has none.
"""

LIMITS = {
    "replications": 2_000_000_000,
    **dict.fromkeys(["capacity", "rows", "steps", "--header-row"], 100_000_000),
    **dict.fromkeys(["resamples", "count", "particles", "draws", "samples", "warmup", "max_arrivals"], 10_000_000),
    **dict.fromkeys(["instances", "stacks", "atoms", "features", "bins", "stages", "max_experts"], 1_000_000),
    **dict.fromkeys(["trees", "hidden", "latent", "classes", "days", "epochs"], 100_000),
    **dict.fromkeys(["chains", "components"], 10_000),
    **dict.fromkeys(["max_servers", "max_waiting", "max_delayed", "max_present", "max_serving"], 1_000_000),
    "max_visits": 100_000_000,
    "weeks": 100_000,
    "degree": 1_000,
}
