import asyncio
import contextlib
import re

import pytest

from controller.fleet.causes import Cause, Finding
from controller.fleet.interfaces import Device
from drivers.ocpp.transport.handshake import Request
from tests.controller.rig import NOON
from tests.fleetreserve.operator.rig import TOKEN, charger, running, write_config
from tests.support import program, until

playwright = pytest.importorskip("playwright.async_api")
expect = playwright.expect
expect.set_options(timeout=30_000)

VENDOR = '<img src=x onerror="window.hacked=1"><b id="bold">ACME</b>'
CUT_OFF = "(all) => all.filter((each) => each.scrollWidth > each.clientWidth).map((each) => each.innerText)"


@contextlib.asynccontextmanager
async def browsing(rig, fragment="", tick_s=0.3, may_tick=lambda: True, **options):
    """The page, while the service ticks. It must raise no error and ask no other host."""
    origin, trouble = f"http://{rig.service.http_address}/", []

    async def tick():
        while True:
            await rig.run(int(may_tick()))
            await asyncio.sleep(tick_s)

    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=program("chromium"), args=["--disable-gpu"])
        tabs = await browser.new_context(timezone_id="Pacific/Auckland", **options)  # Not the service's zone.
        tabs.on("weberror", lambda error: trouble.append(error.error))
        tabs.on("request", lambda request: request.url.startswith(origin) or trouble.append(request.url))
        tabs.on("console", lambda line: "Content Security" in line.text and trouble.append(line.text))
        page = await tabs.new_page()
        ticking = asyncio.create_task(tick())
        try:
            await page.goto(origin + fragment)
            yield page, ticking
        finally:
            ticking.cancel()
            await browser.close()
    assert not trouble


async def test_an_operator_can_do_everything_and_html_stays_text(rig):
    rig.fleet.find("cp2").set_device(Device(vendor=VENDOR, learnt=(("unit", VENDOR),)))
    rig.fleet.find("cp2").remote = None
    rig.dial.value = 49.9
    async with browsing(rig) as (page, ticking):

        async def press(name):
            await page.get_by_role("button", name=name, exact=True).click()

        await expect(page.locator("#tiles")).to_contain_text(re.compile(r"49\.900 Hz.*requested −5\.0"))
        await expect(page.locator("#delivery-chart .line.orange")).to_have_attribute("d", re.compile("L"))
        await page.fill("#search", "acme")
        await expect(page.locator("#chargers tr")).to_have_count(1)
        await expect(page.locator("#chargers")).to_contain_text(VENDOR)
        await press("cp2")
        await expect(page.locator("#charger-facts")).to_contain_text(VENDOR)
        assert await page.evaluate("!window.hacked && !document.getElementById('bold')")

        await page.fill("#needs [name=departure]", "2025-06-16T22:00")
        await page.fill("#needs [name=target]", "85")
        await press("Save needs")
        for token in ("wrong", TOKEN):
            await expect(page.locator("#token-wrong")).to_be_visible(visible=token == TOKEN)
            await page.fill("[name=token]", token)
            await press("Continue")
        await expect(page.locator("dialog[open] .outcome")).to_contain_text("target 85%")
        await expect(page.locator("#charger-facts")).to_contain_text("target 85")
        assert (rig.fleet.target_soc[1], rig.fleet.departure_utc_s[1]) == (0.85, NOON + 8 * 3600)
        await expect(page.locator("#commands [value=reset]")).to_be_disabled()
        place = await page.locator("#service").bounding_box()
        rig.fleet.find("cp2").set_finding(Finding(Cause.FOREIGN_PROFILE, VENDOR * 9))
        await press("Forget learnt")
        await page.click("#confirm")
        await expect(page.locator("dialog[open] .outcome")).to_contain_text("is dropped")
        await expect(page.locator("#charger-why")).to_contain_text(f"Foreign profile{VENDOR}")
        await expect(page.locator("#charger-learnt")).to_contain_text(f"Unit of limits{VENDOR}")
        assert await page.locator("#service").bounding_box() == place
        await press("Charge now")
        await expect(page.locator("#charge-now")).to_have_text("End charge now")
        await press("Take out of service")
        await expect(page.locator("#service")).to_have_text("Put in service")
        assert rig.fleet.charge_now[1] and not rig.fleet.in_service[1]
        await press("Close")
        await expect(page.locator("#chargers")).to_contain_text("Out of service")

        await press("Submit a bid")
        await page.fill("[name=up]", "500")
        await page.fill("[name=price_eur_mw_h]", "12.5")
        await press("Submit")
        await expect(page.locator("#notices")).to_contain_text("above the forecast capacity")
        await expect(page.locator("#periods tr")).to_contain_text(["unpriced", "12.50"])
        await page.locator("#periods tr", has_text="Submitted").click()
        await press("Withdraw")
        await until(lambda: not rig.operations.submitted())
        await press("Undo")
        [restored] = await until(rig.operations.submitted)
        assert (restored.up_kw, restored.price_eur_mw_h, restored.start_utc_s) == (500, 12.5, NOON + 7200)

        for button, confirmation, mode in [
            ("Pause", "Pause the reserve", "Paused"),
            ("Emergency stop", "Stop all chargers", "Stopped"),
        ]:
            await press(button)
            await press(confirmation)
            await expect(page.locator("#mode")).to_have_text(mode)
        await expect(page.locator("#alarms")).to_contain_text("Emergency stop")
        await expect(page.locator("#audit")).to_contain_text("cp2 connector 1 is out of service")

        await expect(page.locator("#stale")).to_be_hidden()
        ticking.cancel()
        await expect(page.locator("#stale")).to_contain_text("No new tick")
        await page.route("**/api/**", lambda route: route.abort())
        await expect(page.locator("#stale")).to_contain_text(re.compile("Stale data from 14:.*not answer"))
        await expect(page.locator("#mode")).to_have_text("Stale")


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_five_thousand_chargers_on_a_phone(tmp_path):
    program("chromium")
    async with (
        running(write_config(tmp_path, chargers=5000)) as rig,
        browsing(rig, f"#token={TOKEN}", tick_s=1.5, viewport={"width": 360, "height": 740}) as (page, _),
    ):
        rig.chargers.inject(4320, "error")
        await expect(page.locator("#count")).to_have_text("1–25 of 5,000")
        await page.click("#next")
        await expect(page.locator("#chargers tr").first).to_contain_text("cp26")
        await page.get_by_role("button", name="Faulted 1").click()
        await expect(page.locator("#chargers tr")).to_contain_text(["cp4321"])
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
        assert TOKEN not in page.url
        for view, last in (("setup", "#configured tr >> nth=14"), ("days", "#sessions tr >> nth=9")):
            await page.click(f"#tabs [href='#{view}']")
            await expect(page.locator(last)).to_be_visible()
            assert await page.evaluate("document.documentElement.scrollWidth") == 360
        assert await page.locator("*").count() < 2500
        await page.click("#stop")
        await page.click("#confirm")
        await until(lambda: rig.service.operations.mode == "stopped")


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_stacked_products_and_declarations(tmp_path):
    more = '[product]\nname = "fcr-n"\nbaseline = "declared"\n'
    more += '[market]\nparty = "44X-EXAMPLE-BSP1"\noutbox = "outbox"\n'
    (tmp_path / "outbox").mkdir(exist_ok=True)
    async with running(write_config(tmp_path, bid="kw = 4\nfcr_d_down_kw = 2", more=more)) as rig:
        view = rig.service.view
        async with browsing(rig, f"#token={TOKEN}", may_tick=lambda: view.latest is not None) as (page, _):
            # Before the first tick only the browser has a date, and it is not the service's.
            await expect(page.locator("#mode")).to_have_text("Starting")
            await page.click("#tabs >> text=Days")
            await expect(page.locator("#days-view")).to_have_js_property("hidden", False)
            await expect(page.locator("#yesterday")).to_be_hidden()
            await rig.run(6)
            await expect(page.locator("#day-name")).to_contain_text("16 June 2025")
            await page.click("#tabs >> text=Now")
            await expect(page.locator("#baselines tr").first).to_contain_text(re.compile("14:00–14:15.*Late"))
            await page.locator("#periods tr").first.click()
            await page.fill("[name=fcr_d_up_price_eur_mw_h]", "12.5")
            await page.keyboard.press("Enter")
            await expect(page.locator("#bid-dialog .outcome")).to_contain_text("Enter the size of FCR-D up")
            await page.fill("[name=fcr_d_up_kw]", "7")
            await page.get_by_role("button", name="Submit", exact=True).click()
            await expect(page.locator("#products tr")).to_contain_text(
                ["↑4 ↓4", "fcr-d-up↑7", "fcr-d-down↓2"]
            )
            await expect(page.locator("#periods tr").first).to_contain_text("↑7 ↓212.50 / unpriced")
            assert not await page.eval_on_selector_all("#capacity :is(th, td, .below)", CUT_OFF)
            await page.locator("#periods tr", has_text="Submitted").click()
            await expect(page.locator("#withdrawals button")).to_have_text(["Withdraw FCR-D up"])
            await page.click("#withdrawals button")
            await until(lambda: not rig.operations.submitted())
            await expect(page.locator("#connections")).to_contain_text("MarketIn order")

            newer = {"start": "2025-06-16T12:00:00Z", "end": "2025-06-16T13:00:00Z", "fcr_d_up_kw": 3}
            assert (await rig.client.post("bids", json={"bids": [newer]})).status_code == 200
            for button in ("Withdrawn bids", "Undo", "Replace them"):
                await (
                    page.locator("body:not(:has(dialog[open])), dialog[open]")
                    .get_by_role("button", name=button)
                    .click()
                )
            await until(lambda: [bid.fcr_d_up_kw for bid in rig.operations.submitted()] == [7])


# Every control on show, by what it is, with its box. Counts are no part of what a control is.
CONTROLS = """() => [...document.querySelectorAll("main *, .top *, #alarm-strip *")]
  .filter((each) => each.matches("button, input, select, a") && each.checkVisibility() && each.id != "unlock")
  .map((each) => [each.id || each.value || each.textContent, each.getBoundingClientRect().toJSON()])"""


async def controls_with_the_last_charger_in_hand(page):
    await expect(page.locator("#periods tr")).to_have_count(6)
    await expect(page.locator("#holder")).to_contain_text("administer")
    await page.get_by_role("button", name="Taking part 3").click()
    await expect(page.locator("[value=active]")).to_have_attribute("aria-pressed", "true")
    last = page.get_by_role("button", name="cp3", exact=True)
    await last.hover()
    await last.focus()
    return await page.evaluate(CONTROLS)


async def test_nothing_shifts_while_alarms_and_rows_come_and_go(rig):
    async with browsing(rig, f"#token={TOKEN}", viewport={"width": 1366, "height": 3000}) as (wide, ticking):
        narrow = await wide.context.new_page()
        await narrow.set_viewport_size({"width": 360, "height": 3000})
        await narrow.goto(f"http://{rig.service.http_address}/#token={TOKEN}")
        before = {page: await controls_with_the_last_charger_in_hand(page) for page in (wide, narrow)}
        assert all(len(controls) > 30 for controls in before.values())

        rig.chargers.inject(0, "error")
        rig.dial.value = None
        await rig.run(40)
        for page, controls in before.items():
            await expect(page.locator("#alarms")).to_contain_text("Critical")
            await expect(page.locator("#chargers tr[inert]")).to_contain_text(["cp1"])
            assert await page.evaluate(CONTROLS) == controls

        ticking.cancel()
        await wide.context.route("**/api/**", lambda route: route.abort())
        for page, controls in before.items():
            await expect(page.locator("#stale")).to_be_visible()
            await expect(page.locator("#chargers-problem")).to_be_visible()
            assert await page.evaluate(CONTROLS) == controls
            await expect(page.get_by_role("button", name="cp3", exact=True)).to_be_focused()


async def test_sites_partners_and_the_role_of_the_token(tmp_path):
    more = '[[site]]\nid = "yard"\nimport_kw = 5\n[telecontrol]\nmodbus = "127.0.0.1:0"\n' + charger(
        "y1", f"site = \"yard\"\nname = '{VENDOR}'"
    )
    more += '[[site]]\nid = "full"\nimport_kw = 5\nother_load_kw = 5\n'
    async with running(write_config(tmp_path, more=more)) as rig:
        await rig.run(3)
        token = (await rig.client.post("tokens", json={"name": "guest", "role": "read"})).json()["token"]
        for name in (VENDOR, "Ada"):
            await rig.client.post("drivers", json={"name": name})
        knock = Request(charger_id=VENDOR[:30], key=b"", offered=(), login=None)
        rig.service.devices.ocpp.on_unknown(knock, "192.168.100.207")
        async with browsing(rig, "#sites") as (page, _):
            await expect(page.locator("#partners")).to_contain_text("Buyer: not connected")
            await expect(page.locator("#site-cards .limit").first).to_contain_text("Import 5 kW Binds")
            await expect(page.locator("#site-cards .bar .pill")).to_have_text(["Holds back 1", "No room"])
            await expect(page.locator("#site-cards tbody tr")).to_contain_text(f"{VENDOR}Import")
            await page.click("#tabs >> text=Drivers")
            await page.click("#drivers-problem >> text=Enter token")
            await page.fill("[name=token]", token)
            await page.keyboard.press("Enter")
            await expect(page.locator("#drivers tr")).to_contain_text([VENDOR, "Ada"])
            await page.fill("#drivers-search", "ada")
            await expect(page.locator("#drivers-count")).to_have_text("1–1 of 1")
            await page.click("#tabs >> text=Setup")
            await expect(page.locator("#knocks")).to_contain_text(knock.charger_id)
            await page.set_viewport_size({"width": 375, "height": 800})
            await expect(page.locator("#knocks >> text=No password")).to_be_visible()
            assert not await page.eval_on_selector_all("#knocks :is(td, .below)", CUT_OFF)
            for control in ("#stop", "#knocks button", "#reload"):
                await expect(page.locator(control)).to_be_disabled()
            await page.click("#stop", force=True)
            await expect(page.locator("#notices")).to_contain_text(
                "has the role read, and this needs operate"
            )
            assert await page.evaluate("!window.hacked && !document.querySelector('dialog[open], #bold')")

            times = """async () => {
              const { timeOf } = await import("./static/format.js");
              const readings = ["2025-10-26T02:30", "2025-10-26T03:00", "2025-03-30T02:30"];
              return readings.map((at) => new Date(timeOf(at)).toJSON());
            }"""
            utc = ["2025-10-26T00:30", "2025-10-26T02:00", "2025-03-30T01:30"]
            assert [time[:16] for time in await page.evaluate(times)] == utc
