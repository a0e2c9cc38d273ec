"""Saved results: in a new process, without their data, and from earlier versions."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ivjack
from tests.samples import ESTIMATORS, assert_same_results, fit, frame
from tests.test_input_equivalence import EVERY_MODEL, OTHERS, fit_any

FORMULA = (
    "y ~ C(a, Treatment(1)) + bs(w, 4, lower_bound=-9, upper_bound=9)"
    " + [np.arcsinh(x) ~ z1 + C(judge)]"
)
CELLS = "y ~ C(a) * C(b) + center(w) + [x ~ z1 + C(judge)]"
pytestmark = pytest.mark.filterwarnings("ignore::ivjack.exceptions.VarianceWarning")
SAVED = Path(__file__).parent / "saved"


def run_python(code, folder):
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)


def test_results_load_in_a_new_process(data, tmp_path):
    new, expected = frame(60, seed=1), {}
    for name in ESTIMATORS:
        results = fit(
            name, FORMULA, data, absorb="b" if ivjack.HFUL.estimators[name].takes_absorb else None
        )
        expected[name] = expected[f"{name} bare"] = (str(results.summary()), results.predict(new))
        results.save(tmp_path / name)
        results.save(tmp_path / f"{name} bare", remove_data=True)
    for name in OTHERS:
        results = fit_any(name, data.assign(flag=data["v"] > 0))
        expected[name] = (str(results.summary()), None)
        results.save(tmp_path / name)
    (tmp_path / "expected").write_bytes(pickle.dumps((new, expected)))
    code = """
import pickle, ivjack
new, expected = pickle.load(open("expected", "rb"))
for name, (summary, predicted) in expected.items():
    results = ivjack.IVResults.load(name)
    assert str(results.summary()) == summary, name
    assert predicted is None or results.predict(new).equals(predicted)
"""
    run_python(code, tmp_path)


def test_the_callers_function_need_not_exist_on_loading(data):
    def halve(values):
        return values / 2

    results = ivjack.hful("y ~ halve(w) + [x ~ z1 + z2]", data)
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.predict(data), results.fittedvalues)
    del halve
    with pytest.raises(ValueError, match="'halve', which could not be saved"):
        (lambda: loaded.predict(data))()


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_loaded_results_still_test(data, name):
    results = fit_any(name, data.assign(flag=data["v"] > 0))
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.test_coef(1, "jel").statistic == pytest.approx(
        results.test_coef(1, "jel").statistic
    )
    assert_allclose(loaded.fit(use_t=True).bse, results.bse)


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_without_data_the_pickle_does_not_grow(name):
    sizes = []
    for n in (300, 1500):
        data = frame(n).assign(flag=np.arange(n) % 2)
        options = {"weights": data["weight"]} if name in ESTIMATORS else {}
        if name in ("tsls", "cjive", "gmm"):
            options |= {"cov_type": "cluster", "cov_kwds": {"groups": data["cluster"].to_numpy()}}
        if name in ("ujive", "feful"):
            options["groups"] = np.arange(n) // 3
        results = fit_any(name, data, **options)
        sibling, summary = results.fit(use_t=True), str(results.summary())
        results.conf_set("jel", param=results.targets[0] if name in OTHERS else None)
        results.remove_data()
        assert str(results.summary()) == summary
        assert np.isfinite(sibling.test_coef(sibling.params[sibling.targets], "jel").statistic)
        with pytest.raises(ValueError, match="remove_data"):
            results.test_coef(0, "jel")
        sizes.append(len(pickle.dumps(results)))
    assert sizes[1] < sizes[0] + 200


def test_format_1_opens_whole(data):
    """The file holds ``ivjack.ujive(FORMULA, frame(), absorb="b", weights="weight")``."""
    loaded = ivjack.IVResults.load(SAVED / "format_1.pickle")
    fresh = ivjack.ujive(FORMULA, data, absorb="b", weights="weight")
    assert_same_results(loaded, fresh)
    assert "UJIVE" in loaded.summary().as_text()
    assert_allclose(loaded.predict(data), fresh.fittedvalues)
    assert_allclose(loaded.resid, fresh.resid, atol=1e-10)
    assert_allclose(loaded.conf_set("ar").intervals, fresh.conf_set("ar").intervals)
    assert_allclose(
        loaded.first_stage().coefficients(), fresh.first_stage().coefficients(), atol=1e-8
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    assert_same_results(loaded.fit(**clustered), fresh.fit(**clustered))


@pytest.mark.parametrize("name", ["cjive", "ujive", "hful"])
def test_format_1_keeps_its_numbers_and_gains_the_new_tests(data, name):
    """The file holds each estimator's results for `FORMULA`, with and without data, and their
    printed summary. CJIVE and UJIVE are clustered."""
    loaded, bare, summary = pickle.loads((SAVED / "format_1_clusters.pickle").read_bytes())[name]
    assert str(loaded.summary()) == str(bare.summary()) == summary
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    fresh = fit(name, FORMULA, data, absorb="b", **({} if name == "hful" else clustered))
    assert_allclose(bare.predict(data), fresh.fittedvalues)
    assert_allclose(loaded.conf_set("auto").intervals, fresh.conf_set("auto").intervals)
    assert_same_results(loaded.fit(use_t=False), fresh)


def test_format_1_with_judges_as_clusters_opens_but_is_not_fitted_again():
    loaded, _, summary = pickle.loads((SAVED / "format_1_clusters.pickle").read_bytes())["by judge"]
    assert str(loaded.summary()) == summary
    with pytest.raises(ValueError, match="one cluster only"):
        loaded.fit(use_t=True)


@pytest.mark.parametrize("name", ["ujive", "feful"])
def test_format_2_opens_whole(data, name):
    loaded = pickle.loads((SAVED / "format_2.pickle").read_bytes())[name]
    fresh = fit(name, FORMULA, data, absorb="b", weights="weight", groups="cluster")
    assert_same_results(loaded, fresh)
    assert_same_results(loaded.fit(use_t=False), fresh)
    assert "leaves out its whole cluster" in loaded.summary().as_text()
    assert_allclose(loaded.predict(data), fresh.fittedvalues)
    for method in ("jackknife_ar", "jackknife_score"):
        assert_allclose(loaded.conf_set(method).intervals, fresh.conf_set(method).intervals)


@pytest.mark.parametrize("name", ["format_1.pickle", "format_2.pickle"])
def test_earlier_formats_gain_their_scale(name):
    loaded = ivjack.IVResults.load(SAVED / name)
    loaded = loaded["ujive"] if isinstance(loaded, dict) else loaded
    assert loaded.scale == pytest.approx(loaded.wresid @ loaded.wresid / loaded.df_resid)
    assert_allclose(loaded.normalized_cov_params * loaded.scale, loaded.cov_params())
    assert_allclose(
        loaded.t_test_pairwise("C(a, Treatment(1))").result_frame["coef"].iloc[0],
        -loaded.params.iloc[0],
    )


def without_a_cell(data):
    return data[(data["a"] != 2) | (data["b"] != 1)]


@pytest.mark.filterwarnings("ignore::ivjack.exceptions.IVJackWarning")
def test_format_3_opens_whole(data):
    loaded = ivjack.IVResults.load(SAVED / "format_3.pickle")
    fresh = ivjack.hful(CELLS, without_a_cell(data), absorb="c", weights="weight")
    assert_same_results(loaded, fresh)
    assert_same_results(loaded.fit(use_t=False), fresh)
    assert loaded.scale == pytest.approx(fresh.scale)
    assert "HFUL" in loaded.summary().as_text()
    assert_allclose(loaded.predict(data), fresh.fittedvalues.reindex(data.index))
    assert_allclose(loaded.conf_set("ar").intervals, fresh.conf_set("ar").intervals)


def test_a_later_format_is_refused_with_advice(data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("ivjack.results.base.FORMAT_VERSION", 99)
        saved = pickle.dumps(ivjack.tsls(FORMULA, data))
    with pytest.raises(ValueError, match="Upgrade ivjack"):
        pickle.loads(saved)
