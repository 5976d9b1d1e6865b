"""The phone page in a browser of 360 px."""

import pytest

from tests.fleetreserve.operator.test_page import browsing, expect
from tests.fleetreserve.people.rig import Phone, add, berlin, call, show_tag
from tests.support import until

NAME = '<img src=x onerror="window.hacked=1">' + "W" * 40


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_a_driver_changes_plans_on_a_phone(rig):
    ann = await add(rig, NAME, vehicle=NAME, places=["cp1"], week="mon-fri 07:30 80%")
    phone, requests = await Phone.of(rig, ann), []
    viewport = {"width": 360, "height": 640}
    async with browsing(rig, f"me/#{phone.secret}", viewport=viewport) as (page, _):
        page.on("request", lambda request: requests.append(f"{request.url} {request.headers.get('referer')}"))
        await expect(page.locator("#ready")).to_have_text("Ready by 07:30 tomorrow with 80%.")
        await expect(page.locator("#level")).to_have_text("60%")
        await expect(page.locator("#earned")).to_have_text("€0.00")
        await expect(page.locator("#title")).to_have_text(NAME)
        assert await page.evaluate("[document.documentElement.scrollWidth, window.hacked]") == [360, None]
        save_box = await page.locator("#save").bounding_box()

        await page.fill("#departure", "05:45")
        await page.select_option("#day", "2025-06-17")
        await page.select_option("#target", "0.9")
        await page.click("#save")
        await expect(page.locator("#notice")).to_have_text("Your departure is saved.")
        assert (rig.fleet.departure_utc_s[0], rig.fleet.target_soc[0]) == (berlin("2025-06-17T05:45"), 0.9)
        await page.select_option("#day", "2025-06-16")
        await page.click("#save")
        await expect(page.locator("#notice")).to_contain_text("must lie in the next 90 days")

        await page.click("#charge-now")
        await until(lambda: rig.chargers.bank.power_kw[0] == 11)
        await page.evaluate("scrollTo(0, 0)")
        assert await page.locator("#save").bounding_box() == save_box
        await page.uncheck("#discharge")
        await until(lambda: rig.fleet.max_discharge_kw[0] == 0)

        await call(rig, "DELETE", f"drivers/{ann}/link")
        await expect(page.locator("#closed")).to_contain_text("This link does not work")
        await expect(page.locator("#level")).to_be_hidden()
    assert requests and not [line for line in requests if phone.secret in line]


@pytest.mark.usefixtures("worker_on_a_thread")
async def test_the_form_and_its_answers_say_what_is_so(rig):
    ann = await add(rig, "Ann", tags=["ann"], week="thu 07:30 80%; fri 07:30 70%")
    phone = await Phone.of(rig, ann)
    async with browsing(rig, f"me/#{phone.secret}", viewport={"width": 320, "height": 640}) as (page, _):
        usual = page.locator("#target option").first
        await expect(usual).to_have_text("usual 80%")
        await page.select_option("#target", "1")
        await page.click("#save")
        await expect(page.locator("#ready")).to_have_text("Next departure: 07:30 Thu 19 Jun with 100%.")
        await page.select_option("#day", "2025-06-20")
        await expect(usual).to_have_text("usual 70%")

        for row in (0, 1):
            show_tag(rig.service, row, "ann")
        await call(rig, "POST", "stop")
        await expect(page.locator("#several")).to_contain_text("in use for 2 cars")
        await expect(page.locator("#ready")).to_contain_text("cannot charge at present")
        await page.click("#charge-now")
        await expect(page.locator("#notice")).to_contain_text("cannot charge at present")
        assert rig.chargers.bank.power_kw.max() == 0
