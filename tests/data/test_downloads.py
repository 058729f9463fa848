"""Against a server on this machine. The St. Louis Fed's is never asked."""

import contextlib
import http.server
import io
import socket
import threading
import time
import zipfile

import pytest

import nlmacro as nm

QD = b"sasdate,GDP\nfactors,1\ntransform,5\n3/1/2020,100\n6/1/2020,90\n9/1/2020,99\n"
MD = b"sasdate,IP\nTransform:,2\n11/1/2019,0\n12/1/2019,1\n1/1/2020,2\n"


def archive(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as packed:
        for name, own in files.items():
            packed.writestr(name, own)
    return content.getvalue()


FILES = {
    "/quarterly/2026-02-qd.csv": QD,
    "/monthly/2026-rev-08-md.csv": MD,
    "/quarterly/2021-01-qd.csv": b"<html>Please accept our cookies</html>",
    "/quarterly/2021-02-qd.csv": QD,  # breaks off
    "/quarterly/2021-03-qd.csv": QD,  # trickles
    "/monthly/fred-md_2025m03.csv": MD,
    "/historical-vintages-of-fred-qd-2018-05-to-2024-12.zip": archive(
        {"all/FRED-QD_2020m1.csv": QD, "all/FRED-QD_2020m10.csv": QD.replace(b"90", b"91")}
    ),
    "/historical_fred-md.zip": archive({"Final/1999-08.csv": MD}),
}


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("NLMACRO_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "*")
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            content = FILES.get(self.path, b"")
            self.send_response(200 if content else 403 if "2022" in self.path else 404)
            self.send_header("Content-Length", len(content) + ("2021-02" in self.path))
            self.end_headers()
            with contextlib.suppress(ConnectionError):
                for at in range(len(content)):
                    self.wfile.write(content[at : at + 1])
                    time.sleep(0.1 * ("2021-03" in self.path))

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as local:
        threading.Thread(target=local.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{local.server_port}", asked
        local.shutdown()


def test_a_vintage_is_downloaded_once(server):
    url, asked = server
    for _ in range(2):
        panel = nm.datasets.fred_qd("2026-02", url=url)
    assert len(asked) == 1
    assert panel.loc["2020Q2", "GDP"] == 90
    assert nm.transform(nm.datasets.fred_md("2026-08", url=url))["IP"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("vintage", "message"),
    [
        ("2019-01", "no such vintage"),
        ("2021-01", "no such vintage"),
        ("2022-01", "^The server refused .*2022-01-qd.csv .HTTP 403.(?!.*offline)"),
        ("2021-02", "broke off"),
        ("2021-03", "timed out"),
        ("../x", "a month like"),
    ],
)
def test_a_failed_download_is_named_and_leaves_nothing(server, tmp_path, vintage, message):
    with pytest.raises(nm.InputError, match=message):
        nm.datasets.fred_qd(vintage, url=server[0], timeout=1 if vintage == "2021-03" else 30)
    assert not list(tmp_path.iterdir())


def test_other_names_and_archives(server, tmp_path):
    url, asked = server
    assert len(nm.datasets.fred_md("2025-03", url=url)) == 3
    assert len(nm.datasets.fred_md("1999-08", url=url)) == 3
    assert nm.datasets.fred_qd("2020-01", url=url).loc["2020Q2", "GDP"] == 90
    asked.clear()
    assert nm.datasets.fred_qd("2020-10", url=url).loc["2020Q2", "GDP"] == 91
    (tmp_path / "FRED-QD_2024m05.csv").write_bytes(QD)  # as a browser saves it
    assert len(nm.datasets.fred_qd("2024-05", url=url)) == 3
    assert not asked


def test_being_offline_is_named(server):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and never listens
        with pytest.raises(nm.InputError, match=r"offline.*save it as .*2026-02-md\.csv"):
            nm.datasets.fred_md(url=f"http://127.0.0.1:{ours.getsockname()[1]}")
