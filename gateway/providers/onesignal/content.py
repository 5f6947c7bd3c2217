"""What a person would read of a OneSignal message. Its link, sounds, icons and `data` are not shown to them."""

from gateway.providers.call import Call
from gateway.providers.content import members

_TRANSLATED = ("contents", "headings", "subtitle")
_OTHERS = (
    *("email_subject", "email_preheader", "email_body", "apns_alert", "buttons", "web_buttons"),
    *("sms_media_urls", "ios_attachments", "global_image", "chrome_web_image"),
    *("big_picture", "huawei_big_picture", "adm_big_picture", "chrome_big_picture"),
    *("template_id", "custom_data", "event_attributes", "event_updates"),
)


def read(call: Call) -> list[object]:
    return [*map(_in_english_alone, members(call.body, _TRANSLATED)), *members(call.body, _OTHERS)]


def _in_english_alone(texts: object) -> object:
    """`en` is what everybody gets where it is the only language, as they would from any other provider."""
    is_alone = isinstance(texts, dict) and [language for language, text in texts.items() if text] == ["en"]
    return texts["en"] if isinstance(texts, dict) and is_alone else texts
