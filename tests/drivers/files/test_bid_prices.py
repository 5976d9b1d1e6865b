"""What a bid file says of prices, and what its reader warns of."""

import pytest

from controller.errors import InputError
from controller.reserve.bids import PRICES, Bid
from controller.reserve.products import PRODUCTS
from drivers.config.table import TableOptions
from drivers.files.bids import read_bid_file, read_bids, write_bids
from tests.drivers.files.samples import save, utc

BLOCK = "2025-04-01T06:00Z,2025-04-01T10:00Z"


def read(folder, text, product="fcr-ce", **options):
    warnings = []
    found = read_bid_file(
        save(folder, text), PRODUCTS[product], TableOptions(**options), warn=warnings.append
    )
    return found.schedule.bids, "\n".join(warnings)


def test_prices_survive_being_written_and_none_is_not_zero(tmp_path):
    at_s = utc("2025-04-01T06:00:00")
    bids = [
        Bid(
            up_kw=5,
            down_kw=5,
            fcr_d_up_kw=2,
            start_utc_s=at_s + 3600 * n,
            end_utc_s=at_s + 3600 * (n + 1),
            **more,
        )
        for n, more in enumerate([dict(zip(PRICES, (12.345, 6, 0), strict=True)), {}, {"price_eur_mw_h": 0}])
    ]
    write_bids(tmp_path / "bids.csv", bids)
    assert read_bids(tmp_path / "bids.csv", PRODUCTS["fcr-n"]).bids == bids


@pytest.mark.parametrize(
    "header", ["price_eur_mw_h", "Price (EUR/MW/h)", "Preis [€/MW/h]", "capacity price, EUR per MW per hour"]
)
def test_a_price_is_known_by_its_unit(tmp_path, header):
    (bid,), warnings = read(tmp_path, f"start;end;kw;{header}\n{BLOCK.replace(',', ';')};5;12,5 €\n")
    assert (bid.price_eur_mw_h, warnings) == (12.5, "")


@pytest.mark.parametrize(
    "header", ["bidPrice", "PriceEUR", "price_eur", "Zuschlagspreis", "Angebotspreis", "Kapazitätspreis"]
)
def test_what_is_plainly_a_price_is_read(tmp_path, header):
    (bid,), warnings = read(tmp_path, f"start,end,kw,{header}\n{BLOCK},5,12.5\n")
    assert (bid.price_eur_mw_h, "is taken as EUR/MW/h" in warnings) == (12.5, True)


def test_unread_columns_are_named_only_if_a_bid_is_unpriced(tmp_path):
    head = "start,end,kw,expected_kw,tariff,price_eur_mw_h"
    assert "not read: 'tariff';" in read(tmp_path, f"{head}\n{BLOCK},5,6,12,\n")[1]
    assert (
        read(tmp_path, f"{head}\n{BLOCK},5,6,12,9\n")[1]
        == read(tmp_path, f"{head}\n{BLOCK},0,6,12,\n")[1]
        == ""
    )


def test_a_bare_price_is_taken_with_a_warning_unless_another_has_the_unit(tmp_path):
    (bid,), warnings = read(tmp_path, f"start,end,kw,Price\n{BLOCK},5,12.5\n")
    assert (bid.price_eur_mw_h, "'Price' has no unit and is taken as EUR/MW/h" in warnings) == (12.5, True)
    (bid,), warnings = read(tmp_path, f"start,end,kw,price,price_eur_mw_h\n{BLOCK},5,1,2\n")
    assert (bid.price_eur_mw_h, "'price' is not used" in warnings) == (2, True)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("price_eur_mwh", "12"),
        ("Price (EUR/MW)", "12"),
        ("price_eur_kw_h", "12"),
        ("price_sek_mw_h", "12"),
        ("price (£)", "12"),
        *((header, "12") for header in ("EUR", "€", "SEK/MW", "NOK/MW/h", "£/MW/h", "Arbeitspreis")),
        ("Angebotspreis,Zuschlagspreis", "12,14"),
        ("energy price", "12"),
        ("EUR/MWh", "12"),
        ("price", "12 NOK"),
        ("price,currency", "12,DKK"),
        ("price_eur_mw_h,currency", "12,DKK"),
        ("price,price_unit", "12,EUR/MWh"),
        ("price,unit", "12,EUR/MWh"),
        ("fcr_d_up_price_eur_mw_h", "12"),
    ],
)
def test_another_unit_or_currency_leaves_the_bid_unpriced_and_says_so(tmp_path, header, cells):
    (bid,), warnings = read(tmp_path, f"start,end,kw,{header}\n{BLOCK},5,{cells}\n")
    assert (bid.up_kw, *(getattr(bid, name) for name in PRICES)) == (5, None, None, None)
    assert "is not used" in warnings


@pytest.mark.parametrize(
    ("header", "cell"),
    [("currency", "EUR"), ("unit", "Depot 2"), ("revenue_eur", "3"), ("price unit", "€/MW/h")],
)
def test_a_column_that_names_no_other_money_changes_nothing(tmp_path, header, cell):
    (bid,), warnings = read(tmp_path, f"start,end,kw,price_eur_mw_h,{header}\n{BLOCK},5,12,{cell}\n")
    assert (bid.price_eur_mw_h, warnings) == (12, "")


@pytest.mark.parametrize("cell", ["-1", "1e8", "inf", "dear", "$12"])
def test_a_wrong_price_is_refused_with_its_place(tmp_path, cell):
    with pytest.raises(InputError, match="line 2, price_eur_mw_h: "):
        read(tmp_path, f"start,end,kw,price_eur_mw_h\n{BLOCK},5,{cell}\n")


def test_times_without_a_zone_are_utc_with_a_warning_and_so_may_straddle_periods(tmp_path):
    text = "start,end,kw\n2026-12-21 08:00,2026-12-21 12:00,5\n2026-12-21 12:00,2026-12-21 16:00,5\n"
    bids, warnings = read(tmp_path, text)
    assert bids[0].start_utc_s == utc("2026-12-21T08:00:00")
    assert "taken as UTC; --timezone" in warnings
    assert (
        "straddles market periods, and so do 1 more: a period of fcr-ce begins at 2026-12-21T11:00"
        in warnings
    )
    bids, warnings = read(tmp_path, text, timezone="Europe/Berlin")
    assert (bids[0].start_utc_s, warnings) == (utc("2026-12-21T07:00:00"), "")


@pytest.mark.parametrize(
    ("start", "end", "straddles"),
    [
        ("00:00+02", "04:00+01", False),  # The block of five hours.
        ("00:00+02", "12:00+01", False),
        ("05:00+01", "06:00+01", False),
        ("00:00+02", "05:00+01", True),
        ("03:00+01", "08:00+01", True),
    ],
)
def test_only_a_bid_that_takes_a_part_of_a_period_with_another_straddles(tmp_path, start, end, straddles):
    _, warnings = read(tmp_path, f"start,end,kw\n2026-10-25T{start}:00,2026-10-25T{end}:00,5\n")
    assert ("straddles" in warnings) == straddles
