"""Parts of the suite, each entry a folder, a file or `file::test`. A test fails if one of them is gone."""

PRODUCTION = [
    "tests/suite/test_compiler.py",
    "tests/simulation/test_runner.py",
    "tests/core/test_programs.py",
    "tests/queueing/center/test_events.py::test_a_hot_start_meets_the_same_fate",
    "tests/queueing/center/test_events.py::test_nested_batches_with_their_own_routers_match_the_calendar",
    "tests/queueing/network/test_log.py::test_the_situations_worked_out_from_a_log_are_those_that_the_rules_saw",
    "tests/queueing/network/test_formulas.py::test_a_finite_room_is_an_m_m_c_k_queue_whose_size_is_a_decision",
    "tests/submodels/predictors/test_regressions.py::test_logistic_refits_agree_with_scikit_learn",
    "tests/submodels/bayesian/test_families.py::test_a_censored_gamma_agrees_with_quadrature",
    "tests/submodels/bayesian/test_numpyro_models.py::test_every_method_finds_the_conjugate_posterior",
    "tests/submodels/neural/test_supervised.py::test_the_classifier_is_as_accurate_as_scikit_learns_and_knows_it",
    "tests/validation/test_validate.py::test_size_with_few_replications_point_masses_and_changing_dependence",
    "tests/validation/test_validate.py::test_each_kind_of_error_is_named",
    "tests/optimization/search/test_minimize.py::test_descent_on_a_kl_ball",
    "tests/optimization/search/test_minimize.py::test_gaussian_process_finds_the_cvar_optimum",
    "tests/released",
]
"""Marked `production`: what CI runs again with the compiler options that users get. Keep it to about two minutes."""

SMOKE = {
    "charset-normalizer": ["tests/io/test_tables.py::test_a_code_page_is_guessed_aloud_and_the_flag_settles_it"],
    "click": ["tests/cli/test_external.py"],
    "cloudpickle": ["tests/simulation/test_executors.py::test_a_process_pool_gives_the_local_result"],
    "distributed": ["tests/simulation/test_executors.py::test_a_dask_cluster_gives_the_local_result"],
    "flax": [
        "tests/submodels/neural/test_supervised.py::test_a_users_module_with_state_drives_a_study",
        "tests/submodels/neural/test_recurrent.py::test_padding_may_hold_anything",
        "tests/submodels/neural/test_autoencoders.py::test_constant_values_give_that_constant",
    ],
    "jax": ["tests/simulation/test_runner.py::test_equals_a_plain_loop_whatever_the_batch_size"],
    "jaxtyping": ["tests/suite/test_imports.py"],
    "joblib": ["tests/simulation/test_hosted.py::test_scikit_learn_pipelines_and_numpy_fits"],
    "lazy-loader": ["tests/test_interface.py"],
    "loky": ["tests/simulation/test_executors.py::test_a_forking_pool_is_replaced_rather_than_left_to_deadlock"],
    "matplotlib": ["tests/report/test_pages.py::test_a_study_reads_from_answer_to_settings"],
    "numpy": ["tests/validation/test_transforms.py", "tests/analysis/derived/test_statistics.py"],
    "numpyro": [
        "tests/submodels/bayesian/test_numpyro_models.py::test_every_method_finds_the_conjugate_posterior",
        "tests/submodels/neural/test_bayesian_networks.py::test_with_no_hidden_layer_it_is_bayesian_linear_regression",
    ],
    "openpyxl": ["tests/io/test_writing.py"],
    "optax": ["tests/submodels/neural/test_training.py::test_a_linear_module_reaches_weighted_ridge_regression"],
    "pandas": ["tests/io/test_tables.py", "tests/analysis/test_arrays.py"],
    "platformdirs": ["tests/cli/test_main.py::test_the_cache_is_the_users_stays_small_and_can_be_turned_off"],
    "pyarrow": ["tests/released/test_stored_files.py::test_a_result_with_states_and_a_split_group_opens_whole"],
    "scikit-learn": ["tests/submodels/predictors/test_regressions.py::test_trees_predict_what_scikit_learn_does"],
    "scipy": [
        "tests/experiments/test_optimization.py::test_optimization_answers",
        "tests/analysis/variance/test_components.py",
    ],
    "tqdm": ["tests/simulation/test_runner.py::test_the_progress_bar_goes_to_standard_error"],
}
"""Marked `smoke`: tests that use each dependency, which `scripts/lowest` runs with its lowest version."""

SLOW = [
    "tests/test_docs.py",
    "tests/test_notebooks.py",
    "tests/experiments",
    "tests/examples",
    "tests/cli",
    "tests/queueing/network/test_events.py",
    "tests/queueing/network/test_model.py",
    "tests/queueing",
    "tests/submodels",
    "tests/optimization",
]
"""These start first, in this order, so that no core is left alone with a long file at the end."""


def is_within(test: str, entries: list[str]) -> bool:
    """Whether one of `entries` names the test with this node id, or its file or a folder above that."""
    return any(test == entry or test.startswith((f"{entry}/", f"{entry}::", f"{entry}[")) for entry in entries)
