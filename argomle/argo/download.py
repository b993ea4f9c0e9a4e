"""Downloading one file over HTTP(S): whole or not at all, with bounded retries, going on from a broken transfer."""

import contextlib
import email.utils
import http.client
import os
import re
import ssl
import threading
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from argomle import __version__
from argomle.config.inputs import Fetch
from argomle.errors import ArgomleError
from argomle.files import PARTIAL_SUFFIX

MAX_BYTES = 8 * 2**30
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 30.0  # seconds between tries, doubling
_WORTH_RETRYING = (408, 416, 425, 429)


class Failed(Exception):
    """The file could not be had. The message says why."""


class Absent(Failed):
    """The server has no such file."""


class Forbidden(Failed):
    """The server will not give the file. An S3 bucket may answer so for one that it does not have."""


class Untrusted(Failed):
    """The server's certificate does not show that it is the server asked for."""


class _Redirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, req: Any, fp: Any, code: int, msg: str, headers: Any, newurl: str) -> Any:
        if urlsplit(newurl).scheme not in ("https", req.type):
            fp.close()
            raise Failed(f"redirected to {newurl[:200]!r}, which is not HTTPS")
        return super().redirect_request(req, fp, code, msg, headers, newurl)


class Downloader:
    """May be shared by threads. Setting `stop` ends every transfer soon."""

    def __init__(self, settings: Fetch) -> None:
        self.settings, self.stop = settings, threading.Event()
        secure = urllib.request.HTTPSHandler(context=ssl.create_default_context())  # one context: it is slow to make
        self._opener = urllib.request.build_opener(_Redirects, secure)

    def get(self, name: str, path: Path, fault: Callable[[Path], str | None], changed: float | None = None) -> int:
        """Bring the server's file `name` to `path`, and return its size, or 0 if `path` is still current.

        `fault` says what is wrong with a complete download, if anything. `changed` becomes the modification time;
        without it the server's is used, and the server is asked whether `path` is current.
        """
        partial = path.with_name(f".{path.name}{PARTIAL_SUFFIX}")
        reason = "stopped"
        for attempt in range(self.settings.retries + 1):
            if self.stop.is_set():
                break
            pause = FIRST_PAUSE * 2**attempt
            try:
                if not self._transfer(name, partial, path if changed is None else None):
                    return 0
                if not (reason := fault(partial) or ""):
                    with _writing(path):
                        if changed:
                            os.utime(partial, (changed, changed))
                        partial.replace(path)
                        return path.stat().st_size
                partial.unlink()
            except urllib.error.HTTPError as error:
                error.close()
                reason = f"HTTP {error.code} {error.reason}"[:200]
                if error.code == 416:
                    partial.unlink(missing_ok=True)
                if error.code < 500 and error.code not in _WORTH_RETRYING:
                    raise {403: Forbidden, 404: Absent, 410: Absent}.get(error.code, Failed)(reason) from None
                if re.fullmatch("[0-9]{1,6}", asked := error.headers.get("Retry-After", "")):
                    pause = max(pause, float(asked))
            except (OSError, http.client.HTTPException, ValueError) as error:
                cause = getattr(error, "reason", None) or error
                reason = str(cause)[:200] or type(cause).__name__
                if isinstance(cause, ssl.SSLCertVerificationError):
                    raise Untrusted(f"its certificate is refused ({cause.verify_message.rstrip('.')})") from None
            if attempt < self.settings.retries:
                self.stop.wait(min(pause, LONGEST_PAUSE))
        raise Failed(reason)

    def _transfer(self, name: str, partial: Path, current: Path | None) -> bool:
        """Complete `partial`, whose modification time is that of the version it is part of."""
        headers = {"User-Agent": f"argomle/{__version__}"}
        have = partial.stat().st_size if partial.exists() else 0
        if have:
            headers |= {"Range": f"bytes={have}-", "If-Range": _http_date(partial)}
        elif current and current.exists():
            headers["If-Modified-Since"] = _http_date(current)
        request = urllib.request.Request(f"{self.settings.url}/{name}", headers=headers)
        try:
            response = self._opener.open(request, timeout=self.settings.timeout)
        except urllib.error.HTTPError as error:
            if error.code == 304 and "If-Modified-Since" in headers:
                error.close()
                return False
            raise
        with response:
            modified = email.utils.parsedate_tz(response.headers.get("Last-Modified", ""))
            version = email.utils.mktime_tz(modified) if modified else 0
            if response.status != 206:
                have = 0
            elif not (
                have
                and response.headers.get("Content-Range", "").startswith(f"bytes {have}-")
                and version == int(partial.stat().st_mtime)
            ):
                partial.unlink(missing_ok=True)
                raise OSError("the server sent another part than was asked for")
            try:
                self._copy(response, partial, have)
            finally:
                with contextlib.suppress(OSError, OverflowError):
                    os.utime(partial, (version, version))
        return True

    def _copy(self, response: Any, partial: Path, have: int) -> None:
        expected = None if response.length is None else have + response.length
        with _writing(partial):
            partial.parent.mkdir(parents=True, exist_ok=True)
            file = partial.open("ab" if have else "wb")
        with file:
            while not self.stop.is_set() and (block := response.read1(2**18)):
                with _writing(partial):
                    have += file.write(block)
                    file.flush()
                if have > MAX_BYTES:
                    partial.unlink()
                    raise Failed(f"it is over the limit of {MAX_BYTES >> 30} GB")
        if self.stop.is_set() or expected not in (None, have):
            raise OSError(f"the connection closed after {have:,} bytes")


def _http_date(path: Path) -> str:
    return email.utils.formatdate(path.stat().st_mtime, usegmt=True)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    """A fault of the disk is not one of the network, and trying again will not mend it."""
    try:
        yield
    except OSError as error:
        raise ArgomleError(
            f"cannot write {path}: {error.strerror}. Check free disk space, quota and permissions, then run again."
        ) from error
