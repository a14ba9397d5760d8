"""Posts carry a signature that the Standard Webhooks library accepts."""

import base64

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from evagg_core import InputError
from evagg_core.settings import load_settings

KEY = base64.b64encode(bytes(range(224, 256))).decode()


@pytest.mark.parametrize("secret", [f"whsec_{KEY}", KEY.rstrip("=")])
def test_notices_bids_and_alerts_are_signed(unplanned, monkeypatch, secret):
    monkeypatch.setenv("EVAGG_WEBHOOK_SECRET", secret)
    unplanned.plan("2024-10-28 16:00")
    unplanned.drop("bad.csv", "no table\n")
    unplanned.hour("2024-10-29 08:15")
    posts = unplanned.hook.posts + unplanned.alarm.posts
    assert {post.body["kind"] for post in posts} == {"notice", "bid", "alert", "resolved"}
    for post in posts:
        assert Webhook(secret).verify(post.content, post.headers) == post.body
        assert post.headers["webhook-id"] == post.key
        with pytest.raises(WebhookVerificationError):
            Webhook(secret).verify(post.content.replace(b"2024", b"2025"), post.headers)
    assert KEY[:20] not in repr(posts) + repr(unplanned.settings)


@pytest.mark.parametrize("secret", [KEY[:28], "a long pass phrase, not base64", "é" * 40, 123456789])
def test_an_unusable_secret_is_refused_unseen(secret):
    with pytest.raises(InputError, match="Bad setting webhook_secret: ") as caught:
        load_settings(None, {"webhook_secret": secret})
    assert str(secret) not in str(caught.value)
