"""The bugs that mutations.py plants. tests/test_mutations.py fails when an entry no longer fits the code."""

from __future__ import annotations

from typing import NamedTuple


class Bug(NamedTuple):
    """A fault that is planted by putting the `wrong` code for the `right` code in a `file` of the package.

    The right code occurs there `count` times. `test` is the pytest node id, or the file, that should catch the fault.
    """

    file: str
    right: str
    wrong: str
    test: str
    count: int = 1


# These tests do not count. Most pin a release's numbers or the manual's output, and so would catch nearly any change
# while saying nothing of whether the numbers are right. The last two read the source and do not run it.
UNCOUNTED_TESTS = ("tests/release", "tests/test_docs.py", "tests/test_conventions.py", "tests/test_mutations.py")

NUMERICAL_INFLUENCE = (
    "tests/inference/test_standard_errors.py::test_standard_errors_are_those_of_the_numerical_influence_function"
)

BUGS = {
    # The sandwich and the delta method.
    "Errors ignore the first stage": Bug(
        "inference/sandwich.py",
        "pass_back(name, -_times(on_scores, jacobian))",
        "pass_back(name, 0 * _times(on_scores, jacobian))",
        "tests/inference/test_sandwich.py::test_two_stages_have_the_sandwich_of_their_stacked_moments",
    ),
    "The error of centring ignores the first stage": Bug(
        "inference/sandwich.py",
        "pass_back(name, on_means @ jacobian)",
        "pass_back(name, 0 * on_means @ jacobian)",
        NUMERICAL_INFLUENCE + "[control function]",
    ),
    "The residual's slope in the first stage has the wrong sign": Bug(
        "stages/regression.py",
        "{key: -1.0}",
        "{key: 1.0}",
        NUMERICAL_INFLUENCE + "[control function]",
    ),
    "The errors of sample means ignore the first stage": Bug(
        "inference/equations.py",
        "(self.slopes(block) if self.slopes else {}).items()",
        "{}.items()",
        NUMERICAL_INFLUENCE + "[control function]",
    ),
    "Averaging over people adds no error": Bug(
        "inference/sandwich.py",
        "as_both_versions(multipliers)",
        "as_both_versions(0 * multipliers)",
        NUMERICAL_INFLUENCE + "[polynomial]",
    ),
    "Errors ignore the centring of the control functions": Bug(
        "stages/regression.py",
        "by_mean / data.total_weight",
        "0 * by_mean",
        "tests/inference/test_corrections.py::test_centring_the_sorting_function_adds_the_error_of_its_mean",
    ),
    "Residuals are not corrected for leverage": Bug(
        "stages/regression.py",
        'if sampling.cov_type == "robust" and is_small and fit.is_smoothed:',
        "if False:",
        "tests/inference/test_corrections.py::test_a_spline_corrects_its_residuals_for_leverage",
    ),
    "The bread ignores the choice of penalty": Bug(
        "solvers/fit.py",
        "reported.bread_plus(selection)",
        "reported.bread",
        "tests/inference/test_standard_errors.py::test_errors_include_how_the_outcomes_move_the_chosen_penalty",
    ),
    "The shift of the columns is not undone": Bug(
        "inference/equations.py",
        "self.design.functional_on_shifted(gradient[:, self.others :])",
        "gradient[:, self.others :]",
        "tests/models/test_peers.py::test_least_squares_matches_statsmodels",
    ),
    "Fixed effects that are nested in the clusters cost degrees of freedom": Bug(
        "inference/sandwich.py",
        "stage.edf - sum(sampling.nested_levels(design) for design in stage.designs)",
        "stage.edf",
        "tests/models/base/test_linear_peers.py::test_peers_numbers",
    ),
    "Equations among some rows take the whole sample's small-sample factor": Bug(
        "inference/sandwich.py",
        "stage.edf * data.n / members.n_used",
        "stage.edf",
        "tests/inference/test_corrections.py::test_an_equation_among_some_rows_has_the_errors_of_those_rows_alone",
    ),
    "Rows outside an equation lower its classical variance": Bug(
        "inference/sandwich.py",
        "piece.residual, deviation)",
        "piece.residual, 0.0)",
        "tests/inference/test_corrections.py::test_an_equation_among_some_rows_has_the_errors_of_those_rows_alone",
    ),
    "Errors are not inflated for overfitting": Bug(
        "inference/sandwich.py",
        "if stage.inflation is not None:",
        "if False:",
        "tests/models/test_many_levels.py::test_the_allowance_for_overfitting_is_nearly_the_same",
    ),
    "The undersmoothed estimate has the reported bread": Bug(
        "inference/sandwich.py",
        "gradient[-1] @ stage.undersmoothed_bread",
        "gradient[-1] @ stage.bread",
        "tests/inference/test_standard_errors.py::test_default_intervals_cover_where_uncorrected_ones_do_not",
    ),
    "A likelihood's classical bread is not adjusted": Bug(
        "inference/sandwich.py",
        "if not stage.is_likelihood or",
        "if True or",
        "tests/models/test_peers.py::test_choice_matches_statsmodels",
    ),
    "A stage's stated classical meat is ignored": Bug(
        "inference/sandwich.py",
        "if stage.classical_meat is not None]",
        "if False]",
        "tests/models/sample_selection/test_sample_selection.py::test_wooldridges_example",
    ),
    "The delta method uses the reported Jacobian for both versions": Bug(
        "inference/delta_method.py",
        "jacobians[: len(errors)] @ errors",
        "jacobians[:1] @ errors",
        "tests/inference/test_sandwich.py::test_a_function_of_smoothed_effects_keeps_their_allowance_versions_and_marks",
    ),
    "The delta method drops the marks of extrapolation": Bug(
        "inference/delta_method.py",
        "flagged |= jacobians[0][:, quantity.is_extrapolated].any(axis=1)",
        "pass",
        "tests/inference/test_sandwich.py::test_a_function_of_smoothed_effects_keeps_their_allowance_versions_and_marks",
    ),
    # The meat, tests and bands.
    "Clustered errors lack the factor G/(G − 1)": Bug(
        "inference/meat.py",
        "groups / (groups - 1) * ",
        "",
        "tests/models/test_peers.py::test_least_squares_matches_statsmodels",
    ),
    "A cluster that spans blocks counts as several": Bug(
        "inference/meat.py",
        "is_complete = counts == self.sizes[ids]",
        "is_complete = counts > 0",
        "tests/models/test_peers.py::test_least_squares_matches_statsmodels",
        count=2,
    ),
    "Errors lack the factor n/(n − edf)": Bug(
        "inference/score_covariance.py",
        'sampling.cov_type != "HC0"',
        "False",
        "tests/models/test_peers.py::test_least_squares_matches_statsmodels",
    ),
    "Scores are not weighted": Bug(
        "inference/meat.py",
        "else block.weighted(multiplier)",
        "else multiplier",
        "tests/models/test_peers.py::test_least_squares_matches_statsmodels",
    ),
    "Means that share a pass all get the first one's meat": Bug(
        "inference/score_covariance.py",
        "start : start + width]",
        "first_width : first_width + width]",
        "tests/models/control_function/test_effects.py::test_a_summary_computes_all_its_standard_errors_in_one_pass",
    ),
    "The intersection of three ways of clustering is subtracted": Bug(
        "inference/score_covariance.py",
        "(-1) ** len(others)",
        "(-1) ** min(len(others), 1)",
        "tests/models/base/test_fixed_effects.py::test_three_way_clusters_add_back_the_intersection_of_all_three",
    ),
    "Clustered effects use the normal in place of t": Bug(
        "models/base/fit.py",
        "np.inf if self.sampling.clustering is None else self.test_df",
        "np.inf",
        "tests/inference/test_corrections.py::test_effects_use_students_t_with_clusters",
    ),
    "Clustered tests have n − edf degrees of freedom": Bug(
        "models/base/fit.py",
        "self.df_resid if self.sampling.clustering is None else self.sampling.independent_units - 1",
        "self.df_resid",
        "tests/models/test_peers.py::test_least_squares_matches_statsmodels",
    ),
    "Uniform bands are only pointwise": Bug(
        "inference/bands.py",
        "np.quantile(largest, 1 - alpha)",
        "0",
        "tests/inference/test_standard_errors.py::test_a_band_on_independent_estimates_is_sidaks",
    ),
    "Uniform bands use the normal with few clusters": Bug(
        "inference/bands.py",
        "z if np.isinf(df) else z /",
        "z if True else z /",
        "tests/inference/test_corrections.py::test_a_band_with_few_clusters_is_that_of_the_multivariate_t",
    ),
    "The test of a curve ignores its components' correlations": Bug(
        "inference/hypothesis.py",
        "(component_cov / np.outer(std_err, std_err)) ** 2",
        "np.eye(len(std_err))",
        "tests/inference/test_corrections.py::test_the_test_of_a_curve_keeps_its_size_when_components_are_correlated",
    ),
    # The bootstrap.
    "The wild bootstrap's signs ignore clusters": Bug(
        "inference/resampling.py",
        "signs[self.clusters]",
        "generator.choice([-1, 1], len(self.sample_weights))",
        "tests/inference/test_corrections.py::test_the_bootstrap_keeps_clusters_together",
    ),
    "The wild bootstrap's residuals are not rescaled": Bug(
        "stages/wild_bootstrap.py",
        "np.sqrt(data.n / (data.n - regression.fit.edf))",
        "1.0",
        "tests/inference/test_corrections.py::test_the_wild_bootstrap_allows_for_degrees_of_freedom",
    ),
    "The variance of B draws divides by B and not B − 1": Bug(
        "inference/uncertainty.py",
        "count - 1, np.nan",
        "count, np.nan",
        "tests/inference/test_bootstrap.py::test_a_draw_is_a_fit_to_the_resampled_rows",
    ),
    "Draws drop the sampling weights": Bug(
        "inference/resampling.py",
        "self.sample_weights * (counts",
        "1.0 * (counts",
        "tests/inference/test_bootstrap.py::test_a_draw_is_a_fit_to_the_resampled_rows",
    ),
    "Draws do not refit the first stage": Bug(
        "stages/regression.py",
        "= substitutes.get(key, stage).refit(data).outcome",
        "= stage.solution",
        "tests/inference/test_bootstrap.py::test_a_draw_is_a_fit_to_the_resampled_rows",
    ),
    "Draws do not centre the control functions again": Bug(
        "solvers/penalized.py",
        "if term.smooth and term.smooth.is_control}",
        "if False}",
        "tests/inference/test_bootstrap.py::test_a_draw_is_a_fit_to_the_resampled_rows",
    ),
    "Draws average with the sample's weights": Bug(
        "inference/bootstrap.py",
        "self.resampler.weights(number) if reweight else",
        "self.resampler.sample_weights if reweight else",
        "tests/inference/test_bootstrap.py::test_a_draw_averages_an_effect_over_the_resampled_rows",
    ),
    "Smoothing charges no more for a degree of freedom in a resample": Bug(
        "solvers/smoothing.py",
        "RESAMPLE_DF_COST = 2.0",
        "RESAMPLE_DF_COST = 1.0",
        "tests/solvers/test_smoothing.py::test_a_resample_with_two_copies_of_each_row_is_smoothed_as_the_sample_is",
    ),
    "A bootstrap reuses one effect's draws at other points": Bug(
        "models/base/fit.py",
        "presentation.notes, tuple(index), values.tobytes())",
        "presentation.notes)",
        "tests/inference/test_parallel.py::test_a_bootstraps_averages_are_computed_once_and_on_its_workers",
    ),
    "Quick refits do not centre the control functions again": Bug(
        "stages/pairs_bootstrap.py",
        "sample.moments.centres | control_centres",
        "sample.moments.centres",
        "tests/stages/test_pairs_bootstrap.py::test_refits_from_one_short_pass_are_those_of_the_whole_estimator",
    ),
    "Quick refits do not sort the weights": Bug(
        "stages/pairs_bootstrap.py",
        "resample.weights.take(products.order)",
        "resample.weights",
        "tests/stages/test_pairs_bootstrap.py::test_refits_from_one_short_pass_are_those_of_the_whole_estimator",
    ),
    "A draw's kept cross-products are used for an effect that needs others": Bug(
        "models/gam/functionals.py",
        " and self.fit.kept_products.key == self.products_to_keep.key",
        "",
        "tests/stages/test_pairs_bootstrap.py::test_refits_from_one_short_pass_are_those_of_the_whole_estimator",
    ),
    # Smoothing, and what intervals allow for it.
    "Intervals do not allow for the penalty's bias": Bug(
        "solvers/allowance.py",
        "np.sqrt(PENALTY_BIAS_WEIGHT) * bias",
        "0 * bias",
        "tests/inference/test_intervals.py::test_intervals_allow_for_the_flattening_of_a_narrow_peak",
    ),
    "Intervals do not allow for the choice of penalty": Bug(
        "solvers/allowance.py",
        "weight * noise[index]",
        "0",
        "tests/inference/test_intervals.py::test_intervals_cover_a_bend_that_the_fit_often_takes_for_a_line",
    ),
    "Intervals do not allow for jumps": Bug(
        "models/gam/fit.py",
        "if self.jumps:",
        "if False:",
        "tests/inference/test_intervals.py::test_intervals_cover_jumps_too_small_to_grow_the_basis",
    ),
    "Smoothing ignores clusters": Bug(
        "stages/clustered_smoothing.py",
        "if not data.is_clustered or not fit.",
        "if True or not fit.",
        "tests/stages/test_basis_growth.py::test_repeating_each_row_changes_little",
    ),
    "The undersmoothed fit keeps the full penalty": Bug(
        "solvers/penalized.py",
        "else undersmoothed_rho(ridge, rho)",
        "else rho",
        "tests/inference/test_standard_errors.py::test_default_intervals_cover_where_uncorrected_ones_do_not",
    ),
    "REML's degrees of freedom ignore the unpenalized coefficients": Bug(
        "solvers/criteria.py",
        "(self.n - self.free) / self.df_cost",
        "self.n / self.df_cost",
        "tests/solvers/test_least_squares.py::test_overlapping_penalties_minimise_the_criterion",
    ),
    "A larger series' new columns add no leverage": Bug(
        "solvers/series.py",
        "shared < 0.5",
        "shared < -1",
        "tests/solvers/test_series.py::test_leave_one_out_errors_of_nested_series_are_those_of_refitting_without_each_row",
    ),
    # Choice equations, families and marginal treatment effects.
    "Klein-Spady may stretch an index with many coefficients": Bug(
        "solvers/choice/klein_spady.py",
        "> MAX_COEFFICIENTS_FOR_ABSOLUTE_BANDWIDTH",
        "> 4000",
        "tests/models/test_many_levels.py::test_many_effects_neither_stretch_a_klein_spady_index_nor_make_it_look_curved",
    ),
    "The joint bread ignores how absorbed effects move the index's mean": Bug(
        "solvers/choice/joint.py",
        "[lifted, -by_effects]",
        "[lifted, 0 * by_effects]",
        "tests/models/test_many_levels.py::test_the_mte",
    ),
    "The allowance for overfitting leaves out absorbed effects": Bug(
        "solvers/choice/overfitting.py",
        "    left = np.hstack(",
        "    extra = 0.0\n    left = np.hstack(",
        "tests/models/test_many_levels.py::test_the_allowance_for_overfitting_is_nearly_the_same",
    ),
    "A fractional probit's curvature counts both outcomes in full": Bug(
        "solvers/families.py",
        "y * curvature_one + (1 - y) * curvature_zero",
        "curvature_one + curvature_zero",
        "tests/models/gam/test_families.py::test_a_fractions_errors_are_the_sandwich_of_its_quasi_likelihood",
    ),
    "The local polynomial's interval does not correct its bias": Bug(
        "models/mte/local_polynomial.py",
        "breads = reported, undersmoothed",
        "breads = reported, reported",
        "tests/inference/test_corrections.py::test_the_local_polynomials_interval_corrects_its_bias",
    ),
    "The MTE's errors take the propensity score as known": Bug(
        "models/mte/estimator.py",
        "self.layout_coef) * moves",
        "self.layout_coef) * 0",
        NUMERICAL_INFLUENCE + "[local IV]",
    ),
    "The MTE's weights take the propensity score as known": Bug(
        "models/mte/estimands.py",
        "scale @ gradients",
        "0 * gradients",
        NUMERICAL_INFLUENCE + "[polynomial]",
    ),
    "Trimmed rows stay in the scores": Bug(
        "models/mte/estimator.py",
        "block[residual] * inside",
        "block[residual]",
        "tests/inference/test_corrections.py::test_trimmed_outcomes_play_no_part_in_the_errors",
    ),
    "Both arms share one classical variance": Bug(
        "models/mte/estimator.py",
        "if stage.layout.separate else np.ones",
        "if False else np.ones",
        "tests/inference/test_corrections.py::test_each_arm_has_its_own_classical_variance",
    ),
    "A local fit with absorbed effects has the errors of least squares": Bug(
        "models/mte/local_polynomial.py",
        " + rows @ self.left @ self.right",
        "",
        "tests/models/test_many_levels.py::test_the_mte",
    ),
    "The variance of the bounds' moments has w for w²": Bug(
        "models/mte/bounds/moments.py",
        "weights**2 * (residual**2",
        "weights * (residual**2",
        "tests/models/mte/bounds/test_bounds.py::test_weighted_intervals_have_the_margins_of_weighted_least_squares",
    ),
    # The extended Roy model.
    "The Roy model's errors take the kernel estimate as known": Bug(
        "models/roy/influence.py",
        " + through_kernel",
        "",
        NUMERICAL_INFLUENCE + "[roy]",
    ),
    "The Roy model's earnings take the choice index as known": Bug(
        "models/roy/influence.py",
        "{CHOICE: sector.design",
        "{CHOICE: 0 * sector.design",
        "tests/inference/test_standard_errors.py::test_the_errors_of_roy_earnings_include_that_of_the_choice_index",
    ),
    "The Roy model's third stage takes the earnings as known": Bug(
        "models/roy/influence.py",
        "by_stage[name] = _to_sector_columns",
        "by_stage[name] = 0 * _to_sector_columns",
        NUMERICAL_INFLUENCE + "[roy]",
    ),
    "The Roy model's returns take δ as known": Bug(
        "models/roy/jacobians.py",
        "in_delta -= through_advantage[0]",
        "pass",
        "tests/models/test_many_levels.py::test_the_roy_model",
    ),
    "The Roy model's returns take the thresholds as known": Bug(
        "models/roy/jacobians.py",
        "in_zeta += parameters.alpha * through_threshold",
        "pass",
        "tests/models/test_many_levels.py::test_the_roy_model",
    ),
    "The nonpecuniary intercept leaves out the fixed effects' first levels": Bug(
        "models/roy/coefficients.py",
        "of_gamma[:, reference_levels(design)] = of_gamma[:, :1]",
        "pass",
        "tests/models/test_many_levels.py::test_the_roy_model",
    ),
    # The checks.
    "The check of an index's form also tests its scale": Bug(
        "stages/score_tests.py",
        "if normalized_column is not None:",
        "if False:",
        "tests/models/test_many_levels.py::test_many_effects_neither_stretch_a_klein_spady_index_nor_make_it_look_curved",
    ),
    "The steps that check a basis leave out the constant": Bug(
        "formula/smooths.py",
        "self.knots[1::2]), centre]",
        "self.knots[1::2]), 0 * centre]",
        "tests/stages/test_score_tests.py::test_the_new_knots_alone_give_the_test_of_all_the_finer_functions",
    ),
    "X′We leaves out an offset": Bug(
        "stages/score_tests.py",
        "self.coef - self.design.offsets",
        "self.coef",
        "tests/stages/test_score_tests.py::test_sums_of_residuals_from_cross_products_are_those_of_a_pass",
    ),
    "A check of form lacks Šidák's correction for taking the smaller of two tests": Bug(
        "stages/score_tests.py",
        "sidak(min(joint_pvalue, self._largest_step_pvalue(cov, steps, n_clusters)), 2)",
        "min(joint_pvalue, self._largest_step_pvalue(cov, steps, n_clusters))",
        "tests/models/base/test_checks.py::test_a_check_of_form_allows_for_its_several_tests_by_sidaks_rule",
    ),
    "A check of form lacks Šidák's correction for the number of steps": Bug(
        "stages/score_tests.py",
        "sidak(2 * float(tail), max(len(t), 1))",
        "2 * float(tail)",
        "tests/models/base/test_checks.py::test_a_check_of_form_allows_for_its_several_tests_by_sidaks_rule",
    ),
    "Nagar's bias has k for k − 2": Bug(
        "models/base/diagnostics.py",
        "(count - 2) / ",
        "count / ",
        "tests/models/base/test_checks.py::test_the_bias_of_many_instruments_is_nagars",
        count=2,
    ),
    # Shortcuts for large samples.
    "Blocks by knot interval lose their weights": Bug(
        "data/dataset.py",
        "if self._rows.has_unit_weights else self.weights.take",
        "if span or self._rows.has_unit_weights else self.weights.take",
        "tests/design/test_knot_intervals.py::test_blocks_by_knot_interval_change_no_number",
    ),
    "A spline's ramps are not clipped at the end of their piece": Bug(
        "splines/powers.py",
        "if count > 1:",
        "if False:",
        "tests/splines/test_piecewise.py::test_a_curve_is_right_in_few_pieces_in_the_tails_and_where_it_jumps",
    ),
    "A function that jumps is written in continuous ramps": Bug(
        "splines/piecewise.py",
        "and self.is_continuous)",
        "and True)",
        "tests/splines/test_piecewise.py::test_a_curve_is_right_in_few_pieces_in_the_tails_and_where_it_jumps",
    ),
    "A curve with a kink is written in truncated powers": Bug(
        "splines/piecewise.py",
        "if not self._continuity[:-1, first:last].all():",
        "if False:",
        "tests/splines/test_piecewise.py::test_a_curve_with_kinks_has_no_truncated_powers",
    ),
    "Truncated cubes are used beyond the range where they are accurate": Bug(
        "splines/piecewise.py",
        "and high <= cubes.high",
        "",
        "tests/splines/test_piecewise.py::test_all_of_a_basis_at_once_is_each_function_alone",
    ),
    "Blocks keep their caches when a variable is replaced": Bug(
        "data/store.py",
        "{} if replaces_any else",
        "{} if False else",
        "tests/data/test_dataset.py::test_what_blocks_keep_goes_when_a_variable_is_replaced",
    ),
    "A multiplier that is written in a spline's powers loses its origin": Bug(
        "design/knot_intervals.py",
        "powers.origins[0] * constant",
        "0 * constant",
        "tests/design/test_compact.py::test_a_multiplier_with_a_spline_of_its_own_is_not_stored_twice",
    ),
    "A replaced variable keeps its old sorted copy": Bug(
        "data/store.py",
        " if is_same_memory(self.arrays[name], other.arrays[name])",
        "",
        "tests/data/test_dataset.py::test_a_replaced_variable_does_not_inherit_a_sorted_copy",
    ),
    "A new sort keeps the copies that are in the old order": Bug(
        "data/dataset.py",
        "cells.keys is previous.cells.keys",
        "True",
        "tests/design/test_knot_intervals.py::test_the_fits_of_a_large_sample_share_a_sort_only_of_the_same_numbers",
    ),
    "Merged columns are not shifted": Bug(
        "design/compact.py",
        "term_loadings[:, 0] -= shift[span]",
        "pass",
        "tests/matrices/test_products.py::test_a_compact_block_has_the_products_of_its_columns",
    ),
    "A subsample shares a simulation's seed": Bug(
        "data/rows.py",
        "default_rng(SUBSAMPLE_SEED)",
        "default_rng(0)",
        "tests/data/test_dataset.py::test_a_random_subsample_is_independent_of_simulated_data",
    ),
    # Dask frames.
    "Partitions keep single precision": Bug(
        "data/source.py",
        "dtype.itemsize == 4",
        "False",
        "tests/data/dask/test_dask.py::test_partitions_of_single_and_double_precision_share_their_levels",
    ),
    "A Dask frame's preview lacks the rare values": Bug(
        "formula/dask_sample.py",
        "rows.append(first_rows)",
        "pass",
        "tests/data/dask/test_dask.py::test_rare_values_that_a_random_preview_would_miss",
    ),
    "A Dask frame's weights are not scaled to have mean one": Bug(
        "formula/dask_sample.py",
        "mean_weight=summary.total_weight / n",
        "mean_weight=1.0",
        "tests/data/dask/test_dask.py::test_with_no_knots_to_place_the_fit_is_that_in_memory",
    ),
    "A trimmed Dask frame counts every row": Bug(
        "data/dask/partitioned.py",
        "is_whole_sample=False",
        "is_whole_sample=True",
        "tests/data/dask/test_dask.py::test_with_no_knots_to_place_the_fit_is_that_in_memory",
    ),
    "A Dask frame's knots are the preview's": Bug(
        "data/dask/partitioned.py",
        "self.run(Distinct(variable, DASK_MAX_DISTINCT_VALUES))",
        "grid",
        "tests/data/dask/test_dask.py::test_knots_are_those_in_memory_where_values_are_tied",
    ),
    # Remedies and repairs.
    "A remedy that loses identification is offered": Bug(
        "models/base/checks.py",
        "if move.widening > limit:",
        "if move.widening > np.inf:",
        "tests/models/base/test_repair.py::test_a_remedy_that_leaves_nothing_identified_is_not_offered",
    ),
    "A remedy may weaken the instruments": Bug(
        "models/base/checks.py",
        "and rejects(after, WEAK_INSTRUMENTS_CHECK):",
        "and False:",
        "tests/models/base/test_repair.py::test_a_spline_that_would_leave_the_instrument_weak_gives_way_to_a_smaller_one",
    ),
    "A remedy that is a guess need not pass its check": Bug(
        "models/base/checks.py",
        "if remedy.must_pass_check and",
        "if False and",
        "tests/models/base/test_repair.py::test_a_guess_must_pass_its_check_and_another_remedy_need_not",
    ),
    "A repair may hide a failed check": Bug(
        "models/base/repair_search.py",
        "            _require_no_relapse(verdict.key, current, remedied, history)\n",
        "",
        "tests/models/base/test_repair.py::test_a_remedy_is_refused_if_it_hides_a_failed_check",
    ),
    "A repair forgets the options of the fit": Bug(
        "models/base/repair.py",
        "{**results._options, **remedy.options}",
        "remedy.options",
        "tests/models/base/test_repair.py::test_the_call_has_every_argument_and_option_and_the_bootstrap",
    ),
    "A repair keeps the old leave-out instrument": Bug(
        "models/base/repair.py",
        "._with_leave_outs_remade()",
        "",
        "tests/models/base/test_repair.py::test_a_leave_out_instrument_is_made_again_net_of_a_new_spline",
    ),
    "A check favours the roughest components": Bug(
        "stages/score_tests.py",
        "orthonormal.T @ roughness @",
        "-orthonormal.T @ roughness @",
        "tests/models/base/test_checks.py::test_a_check_of_form_allows_for_its_several_tests_by_sidaks_rule",
    ),
    "A worse control is offered": Bug(
        "models/first_stage/specification.py",
        "if loss > 0:",
        "if loss < 0:",
        "tests/models/base/test_repair.py::test_scaling_is_refused_if_the_outcome_depends_on_the_plain_residual",
    ),
}
