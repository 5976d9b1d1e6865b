"""An operator's week in a browser, with nothing but the installed package."""

import csv
import json
import re
import socket
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from tests.support import free_port, program, wait_for
from tests.week.installed import Installed

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=30_000)

TOKEN = "the-token-of-this-pilot"
TUESDAY = datetime(2030, 3, 12, 12, 5, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
SHEET = "Charger ID;Display name;Password\r\n001;Bay 1;the-secret-of-001\r\n002;Bay 2;the-secret-of-002\r\n"
BID_KW, PRICE_EUR_MW_H = 10, 36_000  # Ten cents a second, so that a short day shows in the statement.
SOLD_S = 32


def write_files(office, car_park):
    """The office knows no charger. The car park has three, and the grid's meter."""
    http, ocpp, meter = free_port(), free_port(), free_port()
    shared = (
        f'[ocpp]\nlisten = "127.0.0.1:{ocpp}"\n[[meter]]\ndriver = "modbus"\nprofile = "eastron-sdm630"\n'
        f'host = "127.0.0.1"\nport = {meter}\nfrozen_s = 0\n'
    )
    service = f'[service]\nhttp = "127.0.0.1:{http}"\ntoken = "{TOKEN}"\ntimezone = "Europe/Berlin"\n'
    (office / "fleet.toml").write_text(service + shared)
    (office / "chargers.csv").write_text(SHEET, encoding="utf-8-sig")
    chargers = "".join(
        f'[[charger]]\nid = "{name}"\ndriver = "ocpp"\npassword = "the-secret-of-{name}"\n'
        "max_charge_kw = 11\nmax_discharge_kw = 11\nemulate = { soc = 0.6 }\n"
        for name in ("001", "002", "WB-77")
    )
    (car_park / "devices.toml").write_text(f"{shared}emulate = {{ frequency_hz = 49.98 }}\n{chargers}")
    return http


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def power_kw(car_park, charger):
    """By the emulated charger's own log."""
    text = (car_park / "log" / "devices.csv").read_text()
    rows = [row for row in csv.DictReader(text.split("\n")[:-1]) if row["id"] == charger]
    return float(rows[-1]["power_kw"])


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def import_and_adopt(page, office):
    page.click("#tabs >> text=Setup")
    expect(page.locator("#knocks tr")).to_have_count(3)
    page.set_input_files("#import-form [name=file]", office / "chargers.csv")
    for key in ("max_charge_kw", "max_discharge_kw"):
        page.fill(f"#import-form [name={key}]", "11")
    page.fill("#import-form [name=more]", "target_soc = 50%")
    press(page, "Import")
    expect(page.locator("#import-form .outcome")).to_contain_text("added: 2 (001, 002)")

    expect(page.locator("#knocks tr")).to_contain_text(["WB-77"])
    page.locator("#knocks tr", has_text="WB-77").get_by_role("button").click()
    for key, value in (("name", "Gate"), ("max_charge_kw", "11"), ("max_discharge_kw", "11")):
        page.fill(f"#settings-dialog [name={key}]", value)
    page.fill("#settings-dialog [name=more]", "target_soc = 50%")
    page.click("#save-settings")
    expect(page.locator("#configured tr")).to_contain_text(["Bay 1", "Bay 2", "Gate"])
    page.click("#tabs >> text=Now")
    expect(page.get_by_role("button", name="Taking part 3")).to_be_visible(timeout=60_000)


def sell(page):
    page.locator("#periods tr").first.click()
    for name, value in (("up", BID_KW), ("down", BID_KW), ("price_eur_mw_h", PRICE_EUR_MW_H)):
        page.fill(f"#bid-dialog [name={name}]", str(value))
    press(page, "Submit")
    expect(page.locator("#mode")).to_have_text("Delivering")


def link_of_a_new_driver(page):
    page.click("#tabs >> text=Drivers")
    press(page, "Add a driver")
    page.fill("#driver-dialog [name=name]", "Ada")
    page.fill("#driver-dialog [name=places]", "001")
    press(page, "Save")
    press(page, "Make link")
    expect(page.locator("#qr svg")).to_be_visible()
    link = page.input_value("#link-url")
    press(page, "Close")
    return link


def leave_soon_and_full(phone):
    expect(phone.locator("#level")).to_contain_text("%")
    assert phone.evaluate("document.documentElement.scrollWidth") == 360
    phone.fill("#departure", "13:00")
    phone.select_option("#target", "0.9")
    phone.tap("#save")
    expect(phone.locator("#notice")).to_contain_text("saved")


def end_the_sale(page):
    page.click("#tabs >> text=Now")
    page.locator("#periods tr").first.click()
    press(page, "Withdraw")
    expect(page.locator("#mode")).to_have_text("No bid")


def euros(tiles, name):
    tile = tiles.locator(".tile", has_text=re.compile(f"^{name}")).locator("b")
    expect(tile).to_contain_text(re.compile(r"\d"))
    return float(tile.inner_text().removesuffix("€"))


@pytest.mark.timeout(300)
def test_a_week_with_the_installed_package_alone(tmp_path):
    chromium, office, car_park = program("chromium"), tmp_path / "office", tmp_path / "car-park"
    office.mkdir(), car_park.mkdir()
    package = Installed(tmp_path)
    where = "import fleetreserve, drivers; print(fleetreserve.__file__, drivers.__file__, sep='\\n')"
    assert package.run(office, "python", "-c", where).count(str(package.packages)) == 2
    port = write_files(office, car_park)

    with playwright.sync_playwright() as driver:
        browser, errors = driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"]), []
        desk = browser.new_context(timezone_id="America/New_York")
        desk.on("weberror", errors.append)
        desk.on("console", lambda line: "Content Security" in line.text and errors.append(line.text))
        desk.add_init_script("window.print = () => (window.printed = document.body.innerText)")
        page = desk.new_page()

        package.set_clock(TUESDAY)
        with (
            package.running(car_park, "emulate", "devices.toml", "--out", "log"),
            package.running(office, "run", "fleet.toml"),
        ):
            wait_for(lambda: listens(port), 60)
            page.goto(f"http://127.0.0.1:{port}/#token={TOKEN}")
            import_and_adopt(page, office)
            asked_s = package.now()
            sell(page)
            sold_s = package.now()
            phone = browser.new_page(viewport={"width": 360, "height": 740}, is_mobile=True, has_touch=True)
            phone.goto(link_of_a_new_driver(page))
            assert power_kw(car_park, "001") < 5
            leave_soon_and_full(phone)
            wait_for(lambda: power_kw(car_park, "001") > 10, 40)
            phone.close()
            wait_for(lambda: package.now() > sold_s + SOLD_S, 2 * SOLD_S)  # A shorter sale is not judged.
            end_the_sale(page)
            longest_s = package.now() - asked_s
            page.goto("about:blank")

        package.set_clock(TUESDAY + 86400)
        with package.running(office, "run", "fleet.toml"):
            wait_for(lambda: listens(port), 60)
            page.goto(f"http://127.0.0.1:{port}/#token={TOKEN}")
            expect(page.locator("#chargers tr")).to_contain_text(["Bay 1", "Bay 2", "Gate"])
            page.click("#tabs >> text=Days")
            press(page, "Yesterday")
            expect(page.locator("#day-name")).to_contain_text("12 March 2030")
            expect(page.locator("#sessions tr")).to_have_count(3)
            expect(page.locator("#sessions tr", has_text="Ada")).to_contain_text("12:0")
            expect(page.locator("#day-delivery-chart .line.orange")).to_have_attribute("d", re.compile("M"))
            revenue_eur = euros(page.locator("#day-tiles"), "Revenue")
            eur_per_s = BID_KW / 1000 * PRICE_EUR_MW_H / 3600
            assert (SOLD_S - 1) * eur_per_s <= revenue_eur <= (longest_s + 1) * eur_per_s

            page.click("#tabs >> text=Money")
            assert euros(page.locator("#month-tiles"), "Revenue") == revenue_eur
            with page.expect_popup() as opened:
                press(page, "Print statement")
            printed = wait_for(lambda: opened.value.evaluate("window.printed"), 60)
        assert not errors

    month = json.loads(
        package.run(office, "fleetreserve", "earnings", "fleet.toml", "--from", "2030-03", "--json")
    )
    [ada] = [vehicle for vehicle in month["vehicles"] if vehicle["name"] == "Ada"]
    assert month["revenue_eur"] == revenue_eur and f"{revenue_eur:.2f}" in printed
    assert re.search(rf"Ada.*\s{ada['earned_eur']:.2f}\s", printed)
