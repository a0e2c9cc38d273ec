"""What the summary of an IV estimate says: sample, cheap diagnostics, and when not to trust it."""

import math
from collections.abc import Mapping

from ivjack.design import Design, Regression
from ivjack.design.nested import nested_count
from ivjack.design.sources import UsedRows
from ivjack.exceptions import listing
from ivjack.inference import strength
from ivjack.inference.sandwich import Errors
from ivjack.results.advice import Judged, advice
from ivjack.results.summary import Report, number

NOTABLE_RATIO = 1.05
_FOUND = {"kappa": ("kappa", ".9g"), "alpha": ("alpha", ".6g"), "j_stat": ("Hansen's J", ".3f")}


def sample_facts(rows: UsedRows, nobs: int) -> dict[str, str]:
    return {"Rows used": f"{nobs:,}", "Rows dropped": f"{sum(rows.dropped.values()):,}"}


def instrument_facts(design: Design) -> dict[str, str]:
    label = "First-stage F" if design.k_endogenous == 1 else "First-stage F (least)"
    return {
        "Instruments (rank)": f"{design.k_instruments:,}",
        "Controls (rank)": f"{design.k_controls:,}",
        label: number(design.first_stage_f.min(), 3),
    }


def dropped_notes(rows: UsedRows) -> list[str]:
    reasons = [f"{count:,} with {reason}" for reason, count in rows.dropped.items() if count]
    return [f"Rows dropped: {', '.join(reasons)}."] if reasons else []


def control_notes(design: Regression) -> list[str]:
    names, notes = design.names, dropped_notes(design.variables.rows)
    if names.absorbed:
        notes.append(f"Absorbed: {listing(names.absorbed)}.")
    if names.absorbed_unasked:
        notes.append(
            f"{listing(names.absorbed_unasked)} has over 1,000 levels, so it was absorbed."
        )
    if design.collinear:
        notes.append(f"Dropped as collinear: {listing(design.collinear)}.")
    if design.variables.weights is not None:
        notes.append("Rows are weighted.")
    return notes


def _rough_notes(judged: Judged) -> list[str]:
    """Say what the summary does without, where the data are partitioned or have no quick factor."""
    design, notes = judged.design, []
    if design.rough is not design:
        notes.append("The diagnostics of strength take leverages from seeded random projections.")
    if design.is_partitioned and judged.errors.is_dependent:
        notes.append(
            "On a Dask data frame the instruments' strength is judged as if rows were independent, "
            "so the clusters may leave them weaker, and the estimate more biased, than shown."
        )
    if design.is_partitioned and judged.estimator.assumes_constant_effect:
        notes.append("On a Dask data frame, a constant effect is not checked.")
    if design.excluded.iterates and judged.estimator.assumes_constant_effect:
        notes.append("With effects this densely linked, a constant effect is not checked here.")
    return notes


def _nested_notes(design: Design, errors: Errors) -> list[str]:
    """Say how the small-sample factor treats effects within clusters, where that matters."""
    if not errors.clusters or not errors.use_correction:
        return []
    if errors.uncounted:
        return [f"Their small-sample factor leaves out {errors.uncounted:,} effects in clusters."]
    if design.k_controls <= (NOTABLE_RATIO**2 - 1) * design.df_resid:
        return []
    count = nested_count(design, errors.clusters)
    if (ratio := math.sqrt(1 + count / design.df_resid)) <= NOTABLE_RATIO:
        return []
    return [
        f"Their small-sample factor counts {count:,} effects that are nested in the clusters, "
        f'which makes them {ratio - 1:.0%} larger. With "count_nested": False in cov_kwds it does '
        "not, as in reghdfe and fixest."
    ]


def iv_report(judged: Judged, found: Mapping[str, float]) -> Report:
    """Describe an estimate, and say when not to trust it."""
    design, errors = judged.design, judged.errors
    names, remarks = design.names, judged.estimator.remarks(errors)
    facts = sample_facts(design.variables.rows, design.nobs)
    facts |= {
        label: format(found[key], spec) for key, (label, spec) in _FOUND.items() if key in found
    }
    facts |= instrument_facts(design)
    notes = [
        f"Endogenous: {listing(names.endogenous)}.",
        f"Instruments: {listing(names.instruments, 6)}.",
    ]

    classical, effective = design.first_stage_f, strength.effective_f(design.rough)[1:]
    conditional = strength.conditional_f(design)
    if design.k_endogenous == 1:
        facts["Effective F"] = number(effective[0], 3)
        facts["Partial R-squared"] = number(design.explained_gram[1, 1] / design.net_gram[1, 1])
    else:
        facts["Conditional F (least)"] = number(conditional.min(), 3)
        each = (
            f"{name} {number(f, 3)}" for name, f in zip(names.endogenous, classical, strict=True)
        )
        notes.append(f"First-stage F: {listing(each)}.")
    if not design.rough.instruments.leverages.probes:
        facts["Largest leverage"] = number(design.instruments.leverage.max())

    notes += control_notes(design) + remarks.notes + _rough_notes(judged)
    verb = "assume" if errors.is_homoskedastic else "allow for"
    notes.append(f"Standard errors {verb} {errors.allows_for}.")
    notes += _nested_notes(design, errors)
    if errors.is_dependent:
        robust = "" if design.is_partitioned else "; first_stage() has robust ones"
        notes.append(
            "The F statistics above assume independent rows, and all but the effective F "
            f"homoskedastic errors{robust}."
        )
    cautions = advice(judged, remarks)
    if not found.get("converged", True):
        cautions.append("The search did not converge, so the estimate may not be a minimum.")
    return Report(facts, notes, cautions)
