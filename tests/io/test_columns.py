import datetime
import decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxbayes import InputError
from jaxbayes.io._columns import read_column, read_numbers

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 3],
        (decimal.Decimal(1), pd.NA, 3),
        ["1", "nan", "3.0"],
        np.array([[1], [np.nan], [3]]),
        np.ma.masked_equal([1, -999, 3], -999),
        jnp.array([1, jnp.nan, 3], jnp.bfloat16),
        pd.Series([1, None, 3], index=[9, 9, 2], dtype="Int64"),
        pd.DataFrame({"a": [1, None, 3]}),
        pd.Categorical([1, None, 3]),
        pl.Series([1, None, 3]),
        pl.DataFrame({"a": [1, None, 3]}),
    ],
)
def test_every_container_of_numbers_reads_alike(values):
    np.testing.assert_array_equal(read_column("y", values)[0], [1, np.nan, 3])


DAYS = [datetime.date(2024, 2, 28), None, datetime.date(2024, 3, 1)]


@pytest.mark.parametrize(
    "values",
    [
        DAYS,
        ["2024-02-28", None, "2024-03-01"],
        np.array(DAYS, "datetime64[D]"),
        pd.PeriodIndex(DAYS, freq="D"),
        pl.Series(DAYS),
        pl.Series(DAYS).cast(pl.Datetime).dt.replace_time_zone("Asia/Tokyo"),
    ],
)
def test_every_container_of_dates_reads_alike(values):
    seconds, unit = read_column("x", values)
    np.testing.assert_array_equal(seconds, [0, np.nan, 2 * 86400])
    assert str(unit.restore(np.array([86400.0]))[0]).startswith("2024-02-29 00:00:00")


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    st.lists(
        st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2050, 1, 1)), min_size=1
    ),
    st.sampled_from(["UTC", "America/New_York", datetime.timezone(datetime.timedelta(hours=5.5))]),
)
def test_zoned_dates_come_back_as_they_went_in(dates, zone):
    index = pd.DatetimeIndex(dates).as_unit("us").tz_localize("UTC").tz_convert(zone)
    seconds, unit = read_column("x", index)
    assert list(map(str, unit.restore(seconds))) == list(map(str, index))


def test_dates_with_and_without_a_zone_are_not_compared():
    _, unit = read_column("x", ["2024-01-01T00:00+01:00"])
    assert read_column("x_new", ["2024-01-01T00:00Z"], unit)[0] == [3600]
    with pytest.raises(InputError, match="x_new must have a time zone"):
        read_column("x_new", ["2024-01-01"], unit)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["Yes", "No", None], r"'Yes' at row 0 .* binary \('No', 'Yes'\).* Bernoulli"),
        (pd.Categorical(["low", "mid", "high"]), "must hold numbers.* categorical likelihood"),
        ([1, "lost", 3], "'lost' at row 1 .* Give all real numbers"),
        (["lost", 2, 3], "'lost' at row 0 .* Give all real numbers"),
    ],
)
def test_a_response_of_text_is_not_told_to_give_dates(values, message):
    with pytest.raises(InputError, match=message) as caught:
        read_numbers("y", values)
    assert "date" not in str(caught.value)
