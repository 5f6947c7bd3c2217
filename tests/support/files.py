"""Short ways to write a policy file."""


def file(*policies, upstream="", top=""):
    """One OneSignal upstream, `push`, with these shared policies."""
    lines = "".join(f"  {policy}\n" for policy in policies)
    push = f"push: {{provider: onesignal, url: '${{SANDBOX}}/onesignal', {upstream}}}"
    return f"{top}\nupstreams:\n  {push}\n" + (lines and f"policies:\n{lines}")
