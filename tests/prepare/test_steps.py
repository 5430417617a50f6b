"""What each step of a `Prepare` does, against plain NumPy, and what it refuses."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.preprocessing import RobustScaler

import dkmeans
from dkmeans import DivisiveClustering, InputError, KMeans, MiniBatchKMeans, Prepare, open_dataset
from dkmeans.io.conversion.dates import days
from dkmeans.kernels.uncompiled import without_kernels
from dkmeans.prepare.logarithm import signed_exp, signed_log
from dkmeans.prepare.steps import Steps
from tests.prepare.tables import PREPARE, by_hand, customers
from tests.samples import mixture

FRAME, X = customers(), mixture(401, 3, 4)


@pytest.fixture(scope="module")
def model():
    return KMeans(4, prepare=PREPARE).fit(FRAME)


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans, DivisiveClustering])
def test_a_fit_is_that_of_rows_prepared_by_hand(kind):
    ours, plain = kind(4, prepare=PREPARE).fit(FRAME), kind(4).fit(x := by_hand(FRAME))
    np.testing.assert_array_equal(ours.labels_, plain.labels_)
    np.testing.assert_allclose(ours.transform(FRAME), plain.transform(x), rtol=1e-10)
    assert ours.score(FRAME) == pytest.approx(-plain.inertia_)
    assert ours.prepare_ == PREPARE


def test_centres_are_in_the_datas_units_with_the_share_of_each_level():
    model = KMeans(4, prepare=replace(PREPARE, clip=None), tol=0).fit(FRAME)
    centers, groups = (
        model.to_frame(),
        FRAME.fillna({"spend": FRAME["spend"].median()}).groupby(model.labels_),
    )
    assert " ".join(centers) == (
        "spend age joined plan=free plan=pro plan=team plan=(missing) plan=(other) "
        "region=2 region=10 region=33 region=(other)"
    )
    assert model.feature_names_in_.tolist() == ["spend", "age", "joined", "plan", "region"]
    np.testing.assert_array_equal(centers, model.cluster_centers_)
    np.testing.assert_allclose(centers["spend"], groups["spend"].agg(lambda x: np.expm1(np.log1p(x).mean())))
    np.testing.assert_allclose(centers["region=10"], groups["region"].agg(lambda x: (x == 10).mean()))


def test_centres_can_be_assigned_and_started_from(model):
    centers = model.to_frame().iloc[::-1, ::-1]
    started = KMeans(4, prepare=PREPARE, init=centers, max_iter=0).fit(FRAME)
    np.testing.assert_array_equal(started.labels_, 3 - model.labels_)
    started.cluster_centers_ = centers[::-1]
    np.testing.assert_array_equal(started.predict(FRAME), model.labels_)


def test_two_levels_are_one_apart_and_unseen_ones_share_the_column_of_the_rare():
    model = KMeans(2, prepare=Prepare(categories="c")).fit(pd.DataFrame({"c": list("aabb")}))
    found = model.transform(pd.DataFrame({"c": ["a", " b ", "new", None]}))
    np.testing.assert_allclose(np.sort(found), [[0, 1], [0, 1], [1, 1], [1, 1]])


def test_pandas_intervals_and_periods_are_levels_as_they_print():
    frame = pd.DataFrame(
        {"age": pd.cut(FRAME["age"], [0, 40, 99]), "year": FRAME["joined"].dt.to_period("Y")}
    )
    names = list(KMeans(2, prepare=Prepare(categories=["age", "year"])).fit(frame).to_frame())
    assert names[:5] == ["age=(0, 40]", "age=(40, 99]", "age=(missing)", "age=(other)", "year=2020"]


def test_levels_are_chosen_by_weight_and_only_so_many():
    frame = pd.DataFrame({"c": np.arange(600) % 150, "w": 1.0 + np.arange(600) % 150 / 7})
    model = KMeans(1, prepare=Prepare(categories=["c"])).fit(frame, sample_weight="w")
    assert list(model.to_frame()) == [*(f"c={level}" for level in range(50, 150)), "c=(other)"]


def test_a_few_rows_have_the_same_bits_without_kernels(model):
    np.testing.assert_array_equal(model.transform(FRAME[:200]), model.transform(FRAME)[:200])
    rng = np.random.default_rng(0)
    x = (rng.normal(size=5000) * 10.0 ** rng.integers(-20, 20, 5000))[:, None]
    x[:6, 0] = 0, -0.0, 5e-324, 1e150, math.sqrt(2) - 1, 1
    steps = replace(Steps.none(1), logged=np.ones(1, bool))
    with without_kernels():
        plain = steps.applied(x, None, None)
    assert plain.tobytes() == steps.applied(x, None, None).tobytes()
    np.testing.assert_allclose(plain[3:], np.copysign(np.log1p(abs(x)), x)[3:], rtol=1e-15)
    np.testing.assert_allclose(signed_exp(signed_log(x[3:])), x[3:], rtol=1e-13)


def test_a_date_is_the_same_in_any_type():
    times = pd.to_datetime(["1969-12-31 18:00", "2024-02-29 00:00", None])
    forms = [pa.array(times).cast(pa.timestamp(unit)) for unit in ("s", "ms", "us", "ns")]
    forms += [pa.array(times.tz_localize("UTC").tz_convert("Asia/Tokyo"))]
    forms += [pa.array(["1969-12-31T19:00:00.000000000+01:00", " 2024-02-29", "NA"])]
    for form in forms:
        np.testing.assert_array_equal(days(pa.chunked_array([form]), "t"), [-0.25, 19782, np.nan])
    assert days(pa.chunked_array([forms[0].cast(pa.date32())]), "t")[1] == 19782


def test_robust_scaling_is_scikit_learns():
    x = np.column_stack([X[:, :2], np.arange(len(X)) < 9])  # the last has no interquartile range
    ours, plain = KMeans(4, scale="robust").fit(x), KMeans(4).fit(scaled := RobustScaler().fit_transform(x))
    np.testing.assert_allclose(ours.transform(x), plain.transform(scaled))


@pytest.mark.parametrize("scale", ["minmax", "zscore", "robust"])
def test_exclude_and_scale_are_the_released_ones(scale):
    expected = KMeans(3, scale=scale).fit(open_dataset(X, exclude=1))
    for data, name in (X, 1), (pd.DataFrame(X, columns=list("abc")), "b"):
        found = KMeans(3, prepare=Prepare(exclude=[name], scale=scale)).fit(data)
        assert found.fingerprint_ == expected.fingerprint_
        np.testing.assert_array_equal(found.predict(data), expected.labels_)


def test_gaps_that_are_not_filled_follow_missing():
    prepare, has_age = replace(PREPARE, fill={"spend": "median"}, scale="robust"), FRAME["age"].notna()
    with pytest.raises(InputError, match=r"column 'age' has \d+ missing"):
        KMeans(3, prepare=prepare).fit(FRAME)
    frame = FRAME.assign(plan=FRAME["plan"].where(has_age, "only skipped"))
    skipping = KMeans(3, prepare=prepare, missing="skip").fit(frame)
    assert skipping.fingerprint_ == KMeans(3, prepare=prepare).fit(FRAME[has_age]).fingerprint_
    np.testing.assert_array_equal(skipping.labels_ >= 0, has_age)
    filled = KMeans(3, prepare=prepare).fit(FRAME.fillna({"age": FRAME["age"].mean()}))
    by_mean = KMeans(3, prepare=prepare, missing="mean").fit(FRAME)
    np.testing.assert_allclose(by_mean.cluster_centers_, filled.cluster_centers_)


def test_an_array_has_positions_for_names():
    x = np.column_stack([np.arange(len(X)) % 3, X])
    found = KMeans(3, prepare=Prepare(exclude=2, log=3, categories=0, weights=[1, 3, 2])).fit(x)
    named = Prepare(exclude="c", log="d", categories="a", weights={"d": 3, "a": 2})
    assert (
        found.fingerprint_ == KMeans(3, prepare=named).fit(pd.DataFrame(x, columns=list("abcd"))).fingerprint_
    )
    np.testing.assert_array_equal(found.predict(x), found.labels_)


def test_a_column_of_weight_zero_does_not_count_and_keeps_its_mean():
    found = KMeans(3, prepare=Prepare(weights=[1, 0, 1]), init="var-part").fit(X)
    np.testing.assert_array_equal(found.labels_, KMeans(3, init="var-part").fit(X[:, ::2]).labels_)
    np.testing.assert_allclose(found.cluster_centers_[:, 1], X[:, 1].mean())


def test_sparse_rows_take_the_steps_that_keep_zeros():
    x, prepare = np.where(X.mean() < X, X, 0), Prepare(log=[0, 2], fill=1, weights=[1, 2, 3])
    x[5, 0] = np.nan
    one, other = (KMeans(3, prepare=prepare).fit(rows) for rows in (x, csr_array(x)))
    assert one.fingerprint_ == other.fingerprint_
    with pytest.raises(InputError, match="are sparse, so they cannot be clipped"):
        KMeans(3, prepare=Prepare(clip=0.1, fill=1)).fit(csr_array(x))


def test_the_rules_of_a_tree_say_where_a_log_was_taken():
    frame = pd.DataFrame({"spend": [0.0, 1, 1000, 2000]})
    prepare = Prepare(log="spend", weights=[3], scale="zscore")
    tree = DivisiveClustering(2, split="otsu-var-part", prepare=prepare).fit(frame).tree_
    assert tree.splits[0].column == "log(spend)"
    assert math.log(2) <= tree.splits[0].threshold < math.log(1001)


def test_a_sweep_prepares_as_each_fit_does(model):
    assert dkmeans.sweep(FRAME, [3, 4], prepare=PREPARE).models[4].fingerprint_ == model.fingerprint_


def test_a_prepare_prints_as_code_and_can_be_edited_and_cloned(model):
    assert eval(repr(PREPARE)) == PREPARE == clone(model).prepare
    edited = clone(model).fit(FRAME).prepare_
    edited.log = "age"
    assert KMeans(4, prepare=edited).fit(FRAME).prepare_.log == ("age",)
    assert PREPARE.log == ("spend",)


def test_a_filled_column_that_is_empty_in_a_batch_is_warned_of(model):
    with pytest.warns(dkmeans.DkmeansWarning, match=r"'age': missing in all 1,500 rows .* fill of the fit"):
        model.predict(FRAME.assign(age=np.nan))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"log": ["spnd"]}, r"no column 'spnd' for log= .* Did you mean 'spend'"),
        ({"weights": {"nope": 1}}, r"no column 'nope' for weights= \(--column-weights\)"),
        ({"log": ["plan"]}, r"'plan' is not numeric \(text\), so log= .* categories="),
        ({"log": ["joined"]}, r"'joined' is not numeric \(date or time\), so log= .* dates="),
        ({"categories": ["id"]}, r"'id' has another level in each of its 1,500 rows.* exclude="),
        ({"dates": ["plan"]}, r"'plan' holds '\w+', which is no date"),
        ({"dates": ["age"]}, r"'age' holds double, not dates"),
        ({"exclude": ["age"], "log": ["age"]}, r"'age' is in both exclude= .* and log="),
        ({"categories": ["plan"], "fill": {"plan": 1}}, r"'plan' is in both categories= .* and fill="),
        ({"clip": 0.5}, "must be a share below 0.5"),
        ({"fill": "mean"}, "use missing='mean'"),
        ({"weights": [1, 2]}, "has 2 factors, but there are 4 columns"),
        ({"weights": {"age": -1}}, "at least 0"),
        ({"weights": [0, 0, 0, 0]}, "is 0 for every column"),
    ],
)
@pytest.mark.filterwarnings("ignore::dkmeans.DkmeansWarning")
def test_a_wrong_step_is_refused_with_the_way_out(arguments, message):
    with pytest.raises(InputError, match=message):
        KMeans(2, prepare=Prepare(**arguments)).fit(FRAME)


def test_arguments_that_contradict_each_other_are_refused(model):
    with pytest.raises(InputError, match=r"scale='minmax' and Prepare\(scale='zscore'\) contradict"):
        KMeans(2, prepare=PREPARE, scale="minmax").fit(FRAME)
    with pytest.raises(InputError, match=r"missing='skip' .* and fill= .* contradict"):
        KMeans(2, prepare=Prepare(fill=0), missing="skip").fit(X)
    with pytest.raises(InputError, match=r"'plan' is in both exclude= .* and categories="):
        KMeans(2, prepare=PREPARE).fit(open_dataset(FRAME, exclude="plan"))
    with pytest.raises(InputError, match=r"'plan' .* is not numeric .* categories="):
        open_dataset(FRAME, columns=["spend", "plan"])
    with pytest.raises(InputError, match="'age' holds the rows' weights"):
        KMeans(2, prepare=PREPARE).fit(FRAME, sample_weight="age")
    with pytest.raises(InputError, match="no column 'plan', which the model needs"):
        model.predict(FRAME.drop(columns="plan"))
    with pytest.raises(InputError, match=r"'spend' has no value .* no median"):
        KMeans(2, prepare=PREPARE).fit(FRAME.assign(spend=np.nan))
