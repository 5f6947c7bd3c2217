"""The application in the demo. It only knows three base URLs."""

import asyncio
from dataclasses import dataclass

import aiohttp

APP_ID = "00000000-0000-4000-8000-000000000000"
_SENDBLUE_KEYS = {"sb-api-key-id": "demo", "sb-api-secret-key": "demo"}


@dataclass
class App:
    """A method that makes one request returns the HTTP status it got."""

    http: aiohttp.ClientSession
    onesignal: str
    sendblue: str
    customerio: str

    async def push(self, user: str | None, text: str, *, app_id: str = APP_ID, campaign: str = "") -> int:
        """With no user, to everybody."""
        to = {"include_aliases": {"external_id": [user]}} if user else {"included_segments": ["All"]}
        body = {"app_id": app_id, **to, "target_channel": "push", "contents": {"en": text}}
        return await self._post(
            f"{self.onesignal}/notifications", {"Authorization": "Key demo"}, body, campaign
        )

    async def text(self, number: str, text: str, *, campaign: str = "", line: str = "") -> int:
        body = {"number": number, "content": text} | ({"from_number": line} if line else {})
        return await self._post(f"{self.sendblue}/api/send-message", _SENDBLUE_KEYS, body, campaign)

    async def text_and_follow(self, number: str, text: str) -> str:
        """Its status at Sendblue, once it has one; or nothing, if there is no handle to ask by."""
        url, body = f"{self.sendblue}/api", {"number": number, "content": text}
        async with self.http.post(f"{url}/send-message", json=body, headers=_SENDBLUE_KEYS) as response:
            handle = (await response.json()).get("message_handle")
        for _ in range(100 if handle else 0):
            async with self.http.get(f"{url}/status?handle={handle}", headers=_SENDBLUE_KEYS) as response:
                status: str = (await response.json())["status"]
            if status not in ("QUEUED", "PENDING"):
                return status
            await asyncio.sleep(0.1)
        return ""

    async def email(self, address: str, *, campaign: str) -> int:
        body = {"identifiers": {"email": address}, "to": address, "transactional_message_id": campaign}
        return await self._post(
            f"{self.customerio}/v1/send/email", {"Authorization": "Bearer demo"}, body, campaign
        )

    async def _post(self, url: str, headers: dict[str, str], body: object, campaign: str) -> int:
        if campaign:
            kind = "marketing" if campaign.endswith(("sale", "digest")) else "transactional"
            headers = headers | {"Sendgate-Campaign": campaign, "Sendgate-Class": kind}
        async with self.http.post(url, json=body, headers=headers) as response:
            await response.read()
            return response.status
