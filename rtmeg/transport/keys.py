"""CURVE key files: `NAME.key` is public, `NAME.key_secret` stays on its own machine."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from rtmeg.errors import InputError, listing
from rtmeg.transport.sockets import Keys

SERVER = "server"


def create_keys(folder: Path, clients: Iterable[str]) -> list[str]:
    """Make the server's and the clients' key pairs where missing; return the new names."""
    from zmq.auth import create_certificates

    names = list(dict.fromkeys([SERVER, *clients]))
    if unfit := [name for name in names if not re.fullmatch(r"\w[\w-]*", name)]:
        raise InputError(f"Key names take letters, digits, - and _ only: {listing(unfit)}.")
    new = [name for name in names if not (folder / f"{name}.key").exists()]
    mask = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in new:
            create_certificates(folder, name)
    finally:
        os.umask(mask)
    return new


def load_keys(path: Path, name: str | None = None) -> Keys:
    """The keys to use, from a secret key file or a folder, with `server.key` beside them.

    In a folder, the pair is `name`'s, else the server's, else the only one there.
    """
    if path.is_dir():
        secrets = sorted(path.glob("*.key_secret"))
        server = path / f"{name or SERVER}.key_secret"
        if not name and server not in secrets and len(secrets) != 1:
            raise InputError(
                f"{path} holds {len(secrets)} secret keys. Point to the .key_secret file to use."
            )
        path = server if name or server in secrets else secrets[0]
    public, secret = _read(path)
    if secret is None:
        raise InputError(f"{path} is a public key. Point to the .key_secret file.")
    return Keys(public, secret, public_key(path.parent, SERVER))


def public_key(folder: Path, name: str) -> str:
    return _read(folder / f"{name}.key")[0]


def _read(path: Path) -> tuple[str, str | None]:
    from zmq.auth import load_certificate

    try:
        public, secret = load_certificate(path)
        if len(public) != 40 or (secret and len(secret) != 40):
            raise ValueError("wrong length")
        return public.decode(), secret.decode() if secret else None
    except (OSError, ValueError):
        raise InputError(
            f'{path} is missing or is not a key. Make keys with "rtmeg keys".'
        ) from None
