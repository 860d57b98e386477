import functools
import hashlib
import http.server
import threading
from types import SimpleNamespace

import pytest
import torch


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A web server on loopback for the files in its `folder`, and an empty cache of downloads."""
    (folder := tmp_path / "served").mkdir()
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

        def log_request(self, *arguments):
            requests.append(self.path)

        def end_headers(self):  # What a model hub adds.
            self.send_header("ETag", f'"{hashlib.sha1(self.path.encode()).hexdigest()}"')
            self.send_header("X-Repo-Commit", "a" * 40)
            super().end_headers()

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(torch.hub, "_hub_dir", str(tmp_path / "cache"))
    handler = functools.partial(Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()

        def stop():
            running.shutdown()
            running.server_close()

        url = f"http://127.0.0.1:{running.server_port}"
        yield SimpleNamespace(url=url, folder=folder, requests=requests, stop=stop)
        running.shutdown()
