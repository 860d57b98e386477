"""Downloading weights from a URL. Nothing is downloaded unless the user asks for the weights.

The caches of the Hugging Face Hub and of `torch.hub` are shared with other tools. Web downloads
therefore go to our own folder inside PyTorch's cache, and only files in that folder are ever
deleted.
"""

import hashlib
import io
import os
import re
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

from lic_zoo._utils.files import write_file
from lic_zoo._utils.progress import has_display
from lic_zoo.errors import CheckpointError

TIMEOUT = 30
"""The number of seconds to wait for data from a web server."""

_URL = re.compile(r"(https?|hf):[/\\]", re.IGNORECASE)  # A `Path` collapses `//` to `/`.
_HUB_FILE = re.compile(
    r"hf://(?:(model|dataset|space)s/|(?!(?:model|dataset|space)s/))"  # The kind of repository.
    r"([^/@]+/[^/@]+)(?:@(refs/(?:pr|convert)/[^/]+|[^/]+))?/(.+)"  # Its name, revision and file.
)
_COMPRESSAI = "https://compressai.s3.amazonaws.com/"


def is_url(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and bool(_URL.match(str(os.fspath(source))))


def _from_hub(url: str, download: bool) -> Path | None:
    from huggingface_hub import hf_hub_download

    if not (match := _HUB_FILE.fullmatch(url)):
        raise CheckpointError(
            f"{url} should have the form hf://OWNER/REPOSITORY[@REVISION]/FILE, with "
            "datasets/ or spaces/ before the owner if the repository is one of those."
        )
    kind, repository, revision, file = match.groups()
    try:
        found = hf_hub_download(
            repository,
            file,
            repo_type=kind,
            revision=revision and unquote(revision),
            local_files_only=not download,
        )
    except Exception as cause:
        # The error type depends on the HTTP library that the hub's version uses.
        if not download:
            return None
        raise _unreachable(url, cause) from cause
    return Path(found)


def _own_folder() -> Path:
    import torch

    return Path(torch.hub.get_dir(), "checkpoints", "lic_zoo")


def _hash(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _download(url: str, path: Path) -> None:
    from pooch import HTTPDownloader

    print(f"Downloading {url}", file=sys.stderr)
    received = io.BytesIO()
    HTTPDownloader(has_display(), chunk_size=1 << 16, timeout=TIMEOUT)(url, received, None)
    write_file(path, received.getvalue())


def _from_web(url: str, sha256: str | None, download: bool) -> Path | None:
    """Return our cached copy, a matching copy from CompressAI or `torch.hub`, or a new download."""
    try:
        name = re.sub(r"[^\w.+-]", "_", unquote(urlsplit(url).path).rpartition("/")[2])[-120:]
        own = _own_folder() / f"{hashlib.sha256(url.encode()).hexdigest()[:16]}-{name}"
        shared = _own_folder().parent / name
        if not own.exists() and shared.is_file():
            is_same = _hash(shared).startswith(sha256) if sha256 else url.startswith(_COMPRESSAI)
            if is_same:
                return shared
        if not own.exists() and download:
            _download(url, own)
    except (OSError, ValueError) as cause:
        raise _unreachable(url, cause) from cause
    return own if own.exists() else None


def _unreachable(url: str, cause: Exception) -> CheckpointError:
    reason = " ".join(str(cause).split())[:300].rstrip(".")
    return CheckpointError(
        f"Cannot download {url}, and it is not in the cache: {reason}. Check the URL. If this "
        "machine is offline, download the file elsewhere and pass its path."
    )


def fetch(
    source: str | os.PathLike[str], sha256: str | None = None, download: bool = True
) -> Path | None:
    """Return the cached file for a URL, and verify its hash if `sha256` is given.

    A missing file is downloaded. With `download=False`, the result is None instead.
    """
    scheme, _, rest = os.fspath(source).replace("\\", "/").partition(":")
    url, sha256 = f"{scheme.lower()}://{rest.lstrip('/')}", sha256 and sha256.lower()
    path = _from_hub(url, download) if url.startswith("hf:") else _from_web(url, sha256, download)
    if path and sha256 and not (found := _hash(path)).startswith(sha256):
        raise CheckpointError(
            f"{source} has the wrong hash: {found[: len(sha256)]} instead of {sha256}. The file "
            f"was damaged or replaced. {discard_damaged(path)}"
        )
    return path


def discard_damaged(path: Path) -> str:
    """Delete a damaged download if it is in our own folder, and return advice for the user."""
    if path.parent != _own_folder():
        return (
            "The file is in a cache that other tools share, so it was kept. To download it again, "
            f"delete {path}."
        )
    path.unlink(missing_ok=True)
    return "The file has been removed from the cache, so the next attempt downloads it again."
