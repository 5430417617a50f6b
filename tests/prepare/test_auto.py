"""What `prepare="auto"` chooses and says, and when a plain fit points to it."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import dkmeans
from dkmeans import InputError, KMeans, Prepare, open_dataset
from tests.prepare.tables import customers

N, RNG = 1500, np.random.default_rng(1)
FRAME = customers(N).assign(
    n=RNG.permutation(N) + 7000,
    token=RNG.integers(10**8, 10**9, N),
    customerId=RNG.integers(0, 400, N),
    flight=RNG.integers(0, 400, N),
    flights=RNG.integers(0, 400, N),
    salary=RNG.integers(20_000, 90_000, N),
    store_code=RNG.integers(100, 105, N),
    debt=-RNG.lognormal(5, 1, N),
    is_vip=RNG.random(N) < 0.01,
    year=2024,
    refund=np.where(np.arange(N) < 9, RNG.random(N), 0),
    score=np.where(RNG.random(N) < 0.7, np.nan, RNG.random(N)),
    city=RNG.integers(0, 60, N).astype(str).astype(object) + " City",
    note=[f"call {n}" for n in range(N)],
    seen=lambda frame: frame["joined"].dt.strftime("%Y-%m-%d"),
)
EXPECTED = Prepare(
    exclude=["id", "n", "token", "customerId", "flight", "year", "refund", "score", "city", "note"],
    log=["spend", "debt"],
    clip=0.01,
    fill="median",
    scale="zscore",
    categories=["plan", "store_code", "is_vip"],
    dates=["joined", "seen"],
)


@pytest.fixture(scope="module")
def model():
    return KMeans(6, prepare="auto").fit(FRAME)


def test_each_kind_of_column_gets_its_step_and_the_summary_says_why(model):
    assert model.prepare_ == EXPECTED
    assert model.counts_.min() > N / 100
    for words in (
        "n (an id), token (an id)",
        "year (constant), refund (nearly constant), score (mostly missing), city (60 levels)",
        "note (an id or free text)",
        "spend, debt (long tails)",
    ):
        assert words in model.summary()


def test_the_choice_can_be_passed_back_and_is_saved(model, tmp_path):
    assert KMeans(6, prepare=model.prepare_).fit(FRAME).fingerprint_ == model.fingerprint_
    model.save(tmp_path / "model.json")
    loaded = dkmeans.load(tmp_path / "model.json")
    assert (loaded.prepare, loaded.prepare_, loaded.summary()) == ("auto", EXPECTED, model.summary())


def test_order_format_and_memory_do_not_change_the_choice(model, tmp_path):
    FRAME.sample(frac=1, random_state=0).to_csv(tmp_path / "t.csv", index=False)
    other = KMeans(6, prepare="auto", memory_limit="2MB", checkpoint=tmp_path / "c").fit(tmp_path / "t.csv")
    assert (other.prepare_, other.fingerprint_) == (EXPECTED, model.fingerprint_)


def test_ids_are_told_from_amounts_though_they_repeat_or_have_no_telling_name():
    rng = np.random.default_rng(2)
    ids = {
        "six_digits": rng.integers(100_000, 1_000_000, N),
        "hashed": rng.integers(-(2**63), 2**63 - 1, N),
        "returning": rng.choice(rng.integers(10**7, 10**8, N // 5), N),
        "twice": np.append(np.arange(N - 12), np.arange(12)),
        "custid": rng.integers(0, 400, N),
    }
    amounts = {
        "price": rng.lognormal(14, 0.4, N).round(),
        "paid": rng.integers(0, 400, N),
        "day": FRAME["joined"].dt.strftime("2024%m%d").astype(int),
    }
    assert KMeans(2, prepare="auto").fit(pd.DataFrame(ids | amounts)).prepare_.exclude == tuple(ids)


def test_what_the_user_has_set_stays():
    data = open_dataset(FRAME, columns=["flight", "age", "salary"])
    found = KMeans(2, prepare="auto", scale="robust", missing="skip").fit(data, sample_weight="salary")
    assert found.prepare_ == Prepare(clip=0.01, scale="robust")
    assert found.feature_names_in_.tolist() == ["flight", "age"]


def test_an_array_and_a_table_of_text_are_taken():
    x = FRAME[["id", "spend", "is_vip", "age"]].to_numpy(float)
    found = KMeans(2, prepare="auto").fit(x)
    assert (found.prepare_.exclude, found.prepare_.log, found.prepare_.categories) == (("0",), ("1",), ("2",))
    np.testing.assert_array_equal(found.predict(x), found.labels_)
    assert KMeans(2, prepare="auto").fit(FRAME[["plan"]]).prepare_ == Prepare(categories=["plan"])


def test_data_with_nothing_to_choose_is_refused():
    with pytest.raises(InputError, match=r"finds no column .* id \(an id\), note \(an id or free text\)"):
        KMeans(2, prepare="auto").fit(FRAME[["id", "note"]])
    with pytest.raises(InputError, match=r"finds no value .* any weights are positive"):
        KMeans(2, prepare="auto").fit(FRAME, sample_weight=-1)
    with pytest.raises(InputError, match=r"is for tables, but the rows of .* are sparse"):
        KMeans(2, prepare="auto").fit(csr_array(np.eye(3)))
    with pytest.raises(InputError, match=r"must be 'auto', a dkmeans\.Prepare or None"):
        KMeans(2, prepare=True).fit(FRAME)


def test_a_plain_fit_that_one_column_or_outliers_decide_points_to_it():
    frame, pointer = FRAME[["flights", "salary", "region"]].astype(float), 'Try prepare="auto"'
    assert "column 'salary' decides alone" in KMeans(4).fit(frame).summary()
    assert pointer not in KMeans(4, scale="zscore").fit(frame).summary()
    frame.loc[0, "flights"] = 1e6
    assert f"1 cluster holds only a few outliers. {pointer}" in KMeans(4, scale="zscore").fit(frame).summary()


def test_the_deciding_column_is_named_though_another_is_as_wide_within_the_clusters():
    x = np.random.default_rng(0).normal(size=(600, 4)) * [0, 50, 10, 10]
    x[:, 0] = np.arange(600)
    assert "column 0 decides alone" in KMeans(3).fit(x).summary()


def test_clusters_that_truly_differ_in_one_column_get_no_pointer():
    x = np.random.default_rng(0).normal(size=(600, 3))
    x[:, 0] += 50 * (np.arange(600) % 3)
    assert "prepare" not in KMeans(3).fit(x).summary()


def test_an_update_keeps_the_choice_and_a_fit_from_the_model_its_numbers(model):
    first = KMeans(6, prepare="auto").partial_fit(FRAME)
    assert first.fingerprint_ == model.fingerprint_
    first.partial_fit(FRAME[:300].assign(plan="unseen", year=2025))
    assert (first.prepare_, list(first.to_frame())) == (EXPECTED, list(model.to_frame()))
    assert (first.to_frame()["plan=(other)"] > 0.05).all()
    assert "n (an id)" in first.summary()
    again = KMeans(6, prepare="auto", init=model).fit(FRAME[FRAME["plan"] != "team"])
    assert (again.labels_ == model.labels_[FRAME["plan"] != "team"]).mean() > 0.5
