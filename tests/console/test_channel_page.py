from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect as shown

from tests.console.test_browser import go
from tests.console.test_browser import page as page
from tests.harness import ADMIN_KEY
from tests.service.channels.texting import PROTOCOL
from tests.stand_ins.server import refuse
from tests.stand_ins.twilio import SENDER, Twilio
from tests.stand_ins.webhook import WebhookReceiver


def test_an_admin_sets_and_tests_each_channel_and_the_alerts_webhook(start_service, page):
    def press(button, label=None, typed=None):
        if label:
            page.get_by_label(label).fill(typed)
        page.get_by_role("button", name=button).click()
        assert page.evaluate("document.documentElement.scrollWidth") == 375

    with Twilio() as twilio, WebhookReceiver() as receiver:
        service = start_service(**twilio.settings)
        service.study("live", study_id="walk", **PROTOCOL).staff("pause")
        page.goto(f"{service.url}/console/studies/walk")
        press("Sign in", "Your key", ADMIN_KEY)
        main = page.locator("main")
        go(page, "Channel")
        shown(main).to_contain_text("None of its texts can be sent")

        press("Use this webhook", "Webhook URL", receiver.url)
        secret = page.locator(".token").inner_text()
        go(page, "Back to the channel page")
        receiver.then(refuse(404))
        press("Send me a test")
        shown(main).to_contain_text("The test failed: the webhook answered 404.")
        assert receiver.posts[0].is_signed_with(secret)
        assert secret not in page.content()

        press("Use this number", "The Twilio number", SENDER)
        shown(page.locator(".token")).to_contain_text("/v1/studies/walk/channel/twilio/replies#")
        press("Send me a test", "Your own phone number", "+12025550199")
        shown(main).to_contain_text("The test passed: Twilio has queued it.")
        assert [sms.to for sms in twilio.messages] == ["+12025550199"]
        found = Axe().run(page, options={"reporter": "no-passes"})
        assert found.violations_count == 0, found.generate_report()

        go(page, "Monitoring")
        press("Save, and send a test", "Webhook URL", receiver.url)
        shown(page.locator(".token")).to_contain_text("whsec_")
        assert secret not in page.content()
