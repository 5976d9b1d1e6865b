import numpy as np
import pytest

from controller.errors import InputError
from drivers.files.prices.reading import read_activations, read_imbalance, read_prices
from tests.drivers.files.samples import save, utc, workbook
from tests.support import shared

T0 = utc("2025-01-13T00:00:00")


def price_at(prices, time):
    return prices.mean(utc(time) + np.array([0.0, 60]))[0]


def is_unbroken(prices, rows, length_s):
    edges = prices.start_utc_s[0] + length_s * np.arange(rows + 1)
    return np.array_equal(prices.start_utc_s, edges[:-1]) and np.array_equal(prices.end_utc_s, edges[1:])


def test_entsoe_day_ahead():
    prices = read_prices(shared("prices/entsoe_day_ahead_fr_2019.csv"))
    assert is_unbroken(prices, 8760, 3600)
    times = ("2019-03-31T01:00:00", "2019-10-27T00:00:00", "2019-10-27T01:00:00")
    assert ([price_at(prices, time) for time in times], prices.unit) == ([32.97, 21.13, 11.58], "EUR/MWh")


def test_entsoe_imbalance():
    for prices in read_imbalance(shared("prices/entsoe_imbalance_hr_2023.csv")):
        assert is_unbroken(prices, 8760, 3600)
        assert price_at(prices, "2023-10-29T01:00:00") == 6.22


def test_dual_imbalance_prices(tmp_path):
    header = "time,- Imbalance Price [EUR/MWh],+ Imbalance Price [EUR/MWh],Total Imbalance [MWh]\n"
    both = read_imbalance(save(tmp_path, header + "2025-01-13 00:00,90,10,5\n"))
    assert (both.surplus.price[0], both.deficit.price[0]) == (10, 90)


@pytest.mark.parametrize("labelled", [True, False])
def test_entsoe_quarter_hours_in_autumn(tmp_path, labelled):
    summer = [f"02:{minute:02}:00" + " (CEST)" * labelled for minute in range(0, 60, 15)]
    edges = ["01:45:00", *summer, *(edge.replace("CEST", "CET") for edge in summer), "03:00:00", "03:15:00"]
    text = '"MTU (CET/CEST)","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"\n' + "".join(
        f'"26/10/2025 {edges[n]} - 26/10/2025 {edges[n + 1]}","Sequence {sequence}","{n * sequence}",""\n'
        for n in range(10)
        for sequence in (1, 2)
    )
    prices = read_prices(save(tmp_path, text))
    assert is_unbroken(prices, 10, 900)
    assert (prices.start_utc_s[0], prices.price.tolist()) == (utc("2025-10-25T23:45:00"), list(range(10)))


def test_omie_files():
    spring = shared("prices/PrecioMD_OMIE_20200329.txt")
    assert is_unbroken(read_prices(spring), 23, 3600)
    assert price_at(read_prices(spring), "2020-03-29T01:00:00") == 18.84
    assert price_at(read_prices(spring, country="PT"), "2020-03-29T01:00:00") == 22.78
    assert is_unbroken(read_prices(shared("prices/PrecioMD_OMIE_20201022.txt")), 24, 3600)


def omie(day, labels):
    prices = "".join(f"  {n},50;" for n in range(len(labels)))
    return (
        f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2025 - 13:52;;{day};Precio (EUR/MWh);;\n\n"
        f";{';'.join(labels)};\nPrecio marginal en el sistema español (EUR/MWh);{prices}\n"
    ).encode("latin-1")


def test_omie_long_day_and_quarter_hours(tmp_path):
    hours = [str(hour) for hour in range(1, 26)]
    quarters = [f"H{hour}Q{quarter}" for hour in hours for quarter in "1234"]
    assert is_unbroken(read_prices(save(tmp_path, omie("27/10/2024", hours))), 25, 3600)
    assert is_unbroken(read_prices(save(tmp_path, omie("26/10/2025", quarters))), 100, 900)
    with pytest.raises(InputError, match="line 4: has 25 prices, but 2024-10-28 has 24 hours"):
        read_prices(save(tmp_path, omie("28/10/2024", hours)))


def test_omie_list(tmp_path):
    text = "MARGINALPDBC;\n" + "".join(f"2025;01;13;{n};1.5;{n}.25;\n" for n in range(1, 25)) + "*\n"
    assert price_at(read_prices(save(tmp_path, text)), "2025-01-13T00:00:00") == 2.25


def test_fcr_tenders():
    path = shared("prices/regelleistung_fcr_2025.xlsx")
    german = read_prices(path)
    per_block = german.price * (german.end_utc_s - german.start_utc_s) / 3600
    assert (len(per_block), round(per_block.mean(), 2), german.unit) == (2190, 60.75, "EUR/MW/h")
    belgian = read_prices(path, country="be")
    assert price_at(belgian, "2025-03-30T00:00:00") == pytest.approx(42.32 / 3)
    assert price_at(belgian, "2025-10-26T00:00:00") == pytest.approx(54.22 / 5)


def test_second_tenders_and_unknown_countries(tmp_path):
    header = ["DATE_FROM", "TENDER_NUMBER", "PRODUCTNAME", "NETHERLANDS_SETTLEMENTCAPACITY_PRICE_[EUR/MW]"]
    path = workbook(
        tmp_path, A=[header, ["2025-01-13", 2, "NEGPOS_20_24", 999], ["2025-01-13", 1, "NEGPOS_20_24", 40]]
    )
    assert read_prices(path, country="Netherlands").price.tolist() == [10]
    with pytest.raises(InputError, match="no prices for 'Mars', only for 'netherlands'"):
        read_prices(path, country="Mars")


def test_rte_activations():
    series = read_activations(shared("prices/rte_activation_2015.xlsx"))
    assert (len(series), sum(len(one.price) for one in series.values())) == (8, 129_586)
    down = series["afrr", "down"]
    assert down.mean_volume_mw(utc("2014-12-31T23:00:00") + np.array([0, 3600])) == [(580 + 662) / 2]
    assert set(down.price) == {10.5}


def plain(folder, hours, name="price"):
    return read_prices(save(folder, f"time,{name}\n" + "".join(f"{T0 + 3600 * h:.0f},{h}\n" for h in hours)))


def test_means_weigh_time_and_show_gaps(tmp_path):
    prices = plain(tmp_path, [7, 6, 5, 3, 2, 1, 0, 0])
    edges = T0 + 3600 * np.array([-1, 0.5, 2.5, 4, 5, 9])
    assert np.array_equal(prices.mean(edges), [np.nan, 1, 2.66666667, np.nan, np.nan], equal_nan=True)
    assert np.array_equal(prices.mean(edges, partial=True), [0, 1, 2.66666667, np.nan, 6], equal_nan=True)
    with pytest.raises(InputError, match="no price for the period from 2025-01-13T04:00:00Z"):
        prices.covering(edges[1:])


def test_implied_ends(tmp_path):
    assert (plain(tmp_path, [0, 7, 22, 24]).end_utc_s - T0).tolist()[:3] == [7 * 3600, 22 * 3600, 24 * 3600]
    finer = plain(tmp_path, [0, 1, 2, 3, 3.25, 3.5, 3.75])
    assert (finer.end_utc_s - finer.start_utc_s).tolist() == [3600] * 3 + [900] * 4


@pytest.mark.parametrize(
    ("name", "price", "unit"),
    [
        ("price", 4, None),
        ("eur_per_mwh", 4, "EUR/MWh"),
        ("Preis (ct/kWh)", 40, "EUR/MWh"),
        ("price_eur_per_kwh", 4000, "EUR/MWh"),
        ("price_eur_per_mw_h", 4, "EUR/MW/h"),
        ("Price [EUR/MW]", 1, "EUR/MW/h"),
    ],
)
def test_units(tmp_path, name, price, unit):
    prices = plain(tmp_path, [0, 4], name)
    assert (prices.price[1], prices.unit) == (price, unit)


def test_two_prices_for_one_time_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: overlaps line 2"):
        read_prices(save(tmp_path, "time,price\n2025-10-26 02:00,1\n2025-10-26 02:00,2\n"))
