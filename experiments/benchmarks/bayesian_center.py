"""1,000 posterior instances of two 128-unit Bayesian networks driving the contact center."""

import jax

import suq_jax as suq
from experiments.benchmarks.harness import describe, measure


def main(quick: bool) -> None:
    days, instances, replications = (1, 8, 2) if quick else (5, 1000, 8)
    example = suq.examples.contact_center(surrogate="bnn", days=days)
    submodels = example.fit(0)
    routers = ("contact_routing", "expert_routing")

    fitting = measure(lambda: {name: submodels[name].draw(0, instances) for name in routers}, repeats=1)
    describe(f"Two variational fits, their held-out checks and {instances} instances of each", fitting)
    for name, draws in fitting.value.items():
        megabytes = sum(leaf.nbytes for leaf in jax.tree.leaves(draws.instances)) / 2**20
        print(
            f"  {name}: {megabytes:.1f} MB of instances, held-out accuracy {draws.diagnostics['held_out_accuracy']:.3f}"
        )
        submodels[name] = suq.Instances(draws.instances, estimate=draws.estimate)

    sizes = {"instances": instances, "stacks": 1, "replications": replications}
    study = measure(lambda: suq.quantify(example.simulator, submodels, key=0, progress=False, **sizes), repeats=1)
    describe(f"{instances} configurations of {replications} days, and the centre run", study)
    interval = study.value.interval()
    print(f"  mean wait {interval.estimate:.3f} minutes, 90% interval {interval.low:.3f} to {interval.high:.3f}")
